"""What the code of an env shows about its steps, without running them."""

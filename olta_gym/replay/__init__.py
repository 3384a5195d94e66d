"""Recording runs, and showing them in a window or a file."""

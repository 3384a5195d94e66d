"""Planning one sequence of actions for several scenarios at once."""

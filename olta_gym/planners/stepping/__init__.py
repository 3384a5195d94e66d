"""Simulating many runs at once, for the planners that are not trees: one by one, in batches, or in other processes."""

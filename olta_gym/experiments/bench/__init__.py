"""The benchmark: agents scored against the optimum on the solved problems."""

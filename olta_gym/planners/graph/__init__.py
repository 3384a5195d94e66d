"""The planner for states that recur: a graph of all that was sampled, its values, and where to sample next."""

"""Trajectory optimisation: one loop, and the optimisers that propose plans to it."""

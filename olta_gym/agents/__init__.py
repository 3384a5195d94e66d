"""Planners, criteria, and the agents that join them."""

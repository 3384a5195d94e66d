"""Criteria, and the agents that join them to planners."""

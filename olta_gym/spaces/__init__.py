"""Gymnasium's spaces as planners need them: as a list of members, or as a box of numbers."""

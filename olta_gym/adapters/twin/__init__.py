"""Somebody else's env as a world, through a private copy of it: the twin."""

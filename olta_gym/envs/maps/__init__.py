"""The maps of the PTSP: their formats, walls, distances and generator."""

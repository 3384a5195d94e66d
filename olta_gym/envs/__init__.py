"""The tracks and the Physical Travelling Salesman Problem, with their maps."""

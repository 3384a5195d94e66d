"""The state of an env as its Python objects: which are fixed, and how the others are copied and compared."""

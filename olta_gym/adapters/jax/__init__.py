"""Simulators written in JAX. Only `keys` and `finding` are imported before one is met."""

"""This import path of version 0.1.0 is kept for programs that use it. The code is in `olta_gym.compiled.jit`."""

from olta_gym.compiled.jit import compilable, compiled_methods, inline, load, make_rows, natural, outline, store

__all__ = ["compilable", "compiled_methods", "inline", "load", "make_rows", "natural", "outline", "store"]

"""Which names a step's bytecode uses. No source file is read, and no attribute is ever judged not to matter."""

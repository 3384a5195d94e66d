"""Native simulators that pickle cannot copy, or not soundly. A twin has its own of each, which mirrors the live one."""

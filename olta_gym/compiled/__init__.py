"""One source that runs compiled or interpreted. Nothing outside this folder imports Numba."""

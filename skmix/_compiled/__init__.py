"""Compiling and caching: the only code that touches numba's or llvmlite's internals."""

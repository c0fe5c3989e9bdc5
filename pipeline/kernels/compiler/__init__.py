"""Compiles each kernel function apart, in worker processes, and links the results.

numba alone would compile each function again within every caller, on one core, and keep its 100 MB in the
user's process. This package holds all that depends on numba's internals.
"""

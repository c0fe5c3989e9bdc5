"""Compiled building blocks that know nothing of tones: FFT, Hankel matrices, small solvers, the cache."""

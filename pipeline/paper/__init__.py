"""Cuyt and Lee's algorithm as printed."""

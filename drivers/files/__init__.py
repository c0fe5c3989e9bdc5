"""Recordings and exports as sources of samples, and the recorder."""

from subnyq.drivers.files.opening import open_file

__all__ = ["open_file"]

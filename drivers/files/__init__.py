"""Recordings and exports as sources of samples, and the recorder."""

from subnyq.drivers.files.opening import open_file
from subnyq.drivers.files.whole import Signal, read_file

__all__ = ["Signal", "open_file", "read_file"]

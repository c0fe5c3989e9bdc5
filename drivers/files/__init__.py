"""Recordings and exports as sources of samples, and the recorder."""

from importlib import import_module
from typing import Any

from subnyq.drivers.files.opening import open_file

__all__ = ["open_file"]


def __getattr__(name: str) -> Any:
    # Programs import these from here. They live with the streams, since uneven times need the estimator.
    if name in ("Signal", "read_file"):
        return getattr(import_module("subnyq.stream.offline.reading"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

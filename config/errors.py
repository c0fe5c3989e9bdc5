"""Errors whose message is one line for the user: the cause, then the remedy."""

from importlib import import_module
from types import ModuleType


class InputError(ValueError):
    """Bad usage or input. The command line exits with status 2."""


class RunError(RuntimeError):
    """A failure while running. The command line exits with status 1."""


def require_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}: install the '{extra}' extra "
            f"(pip install '.[{extra}]' in a checkout of subnyq)"
        ) from error

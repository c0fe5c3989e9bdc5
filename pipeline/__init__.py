"""Real-time sub-Nyquist estimation of each tone's frequency, decay, amplitude and phase."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from subnyq.analysis.result import Estimate
    from subnyq.config.scheme import Scheme

__all__ = ["Estimate", "Scheme"]

# Names load on first use, so that a driver or --help never pays for numba.
_HOMES = {
    "Estimate": "analysis.result",
    "Scheme": "config.scheme",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'subnyq' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"subnyq.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__

"""Real-time sub-Nyquist estimation of each tone's frequency, decay, amplitude and phase."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from subnyq.analysis.adaptive import AdaptiveResult, estimate_adaptive
    from subnyq.analysis.coprime import estimate_coprime
    from subnyq.analysis.estimator import estimate
    from subnyq.analysis.planning import plan
    from subnyq.analysis.result import Estimate, to_dataframe
    from subnyq.analysis.tracker import Tracker
    from subnyq.config.scheme import Scheme
    from subnyq.drivers.files import read_file

__all__ = [
    "AdaptiveResult",
    "Estimate",
    "Scheme",
    "Tracker",
    "estimate",
    "estimate_adaptive",
    "estimate_coprime",
    "plan",
    "read_file",
    "to_dataframe",
]

# Names load on first use, so that a driver or --help never pays for numba.
_HOMES = {
    "read_file": "drivers.files",
    "AdaptiveResult": "analysis.adaptive",
    "Estimate": "analysis.result",
    "Scheme": "config.scheme",
    "Tracker": "analysis.tracker",
    "estimate": "analysis.estimator",
    "estimate_adaptive": "analysis.adaptive",
    "estimate_coprime": "analysis.coprime",
    "plan": "analysis.planning",
    "to_dataframe": "analysis.result",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'subnyq' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"subnyq.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__

"""What the user may tell the estimator."""

import math
from dataclasses import dataclass
from numbers import Integral

from subnyq.config.errors import InputError
from subnyq.config.limits import MAX_TONES, METHODS
from subnyq.engine.result import Floats


@dataclass(frozen=True)
class Options:
    method: str = "esprit"
    order: int | None = None
    max_tones: int = 64
    undamped: bool = False
    band: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"unknown method {self.method!r}: choose from {', '.join(METHODS)}")
        check_count("max_tones", self.max_tones, 1, MAX_TONES)
        if self.order is not None:
            check_count("order", self.order, 1, MAX_TONES)
        if self.band is not None:
            try:
                low, high = map(float, self.band)
            except (TypeError, ValueError):
                low = high = math.nan
            if not low < high:
                raise InputError(f"band must be (low, high) in Hz with low below high, not {self.band!r}")

    @property
    def most_tones(self) -> int:
        return max(self.max_tones, self.order or 0)

    def in_band(self, table: Floats) -> Floats:
        """Tones outside the band are fitted all the same, or they would alias into it."""
        if self.band is None:
            return table
        return table[(table[:, 0] >= self.band[0]) & (table[:, 0] <= self.band[1])]


def check_count(name: str, value: object, least: int, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most}, not {value!r}")

"""How well a rounded figure fixes a sample rate, and which rate it likely stands for."""

import math
from decimal import Decimal
from typing import NamedTuple

# The leading digits of the rates that instruments offer: round ones, powers of two, and those of audio.
_CUSTOMARY = (1, 5, 2.5, 1.25, 3, 6, *(2**power for power in range(1, 17)), 48, 24, 12, 96, 192)
_CUSTOMARY += (441, 2205, 11025, 882, 1764)


class RateDoubt(NamedTuple):
    source: str
    """Such as "its header fixes"."""
    share: float
    """How far the rate may be off, as a share of it."""

    def explain(self, rate: float) -> str:
        likely = " or ".join(f"{each:.10g}" for each in likely_rates(rate, self.share)[:2])
        return (
            f"{self.source} the rate, and so each frequency, only to ±{100 * self.share:.2g}%, which the "
            f"error bars leave out: the true rate is likely {likely} Hz; give it as --rate"
        )


def likely_rates(rate: float, share: float) -> list[float]:
    """The customary rates within `share` of `rate`, nearest first, or else the one with the fewest digits."""
    return _customary(rate, share) or [roundest(rate, share)]


def roundest(rate: float, share: float = 0.0) -> float:
    """The rate within `share` of this one that has the fewest digits, or whose interval has."""
    for digits in range(12):
        # An interval kept in single precision is off in its eighth digit.
        doubt = max(share, 1.2e-7 if digits < 4 else 1e-12)
        interval = float(f"{1 / rate:.{digits}e}")
        for rounded in (float(f"{rate:.{digits}e}"), float(f"{1 / interval:.14e}")):
            if abs(rounded / rate - 1) <= doubt:
                return rounded
    return rate


def is_round(rate: float) -> bool:
    """Whether a rate is unlikely to have come about by chance."""
    short = (math.isclose(float(f"{each:.1e}"), each, rel_tol=1e-9) for each in (rate, 1 / rate))
    whole_minutes = math.isclose(60 * round(1 / rate / 60), 1 / rate, rel_tol=1e-9)
    return any(short) or whole_minutes or bool(_customary(rate, 1e-9) or _customary(1 / rate, 1e-9))


def printed_doubt(text: str, rate: float, is_interval: bool) -> float:
    """The share by which a header's number may be off, or 0 where nothing suggests that it was rounded."""
    mantissa, _, exponent = text.lower().replace(",", ".").partition("e")
    if mantissa.count(".") != 1 or not mantissa.replace(".", "").lstrip("+").isdecimal():
        return 0.0
    number = Decimal(mantissa)
    digits = number.as_tuple()
    # 0.001 and 4e-06 have no more digits because they need none, but C's %f always has six decimals.
    if len(digits.digits) == 1 and (exponent or int(digits.exponent) > -6):
        return 0.0
    share = 0.5 / float(number.scaleb(-int(digits.exponent)))
    if not _customary(rate, 1e-9):
        return share
    return share if is_interval and len(_customary(rate, share)) > 1 else 0.0


def _customary(rate: float, share: float) -> list[float]:
    scaled = (float(f"{digits}e{round(math.log10(rate / digits))}") for digits in _CUSTOMARY)
    return sorted(
        {each for each in scaled if abs(rate / each - 1) <= share}, key=lambda each: abs(each - rate)
    )

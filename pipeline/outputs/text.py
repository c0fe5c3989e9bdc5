"""Numbers, names and events as people read them."""

import math
import unicodedata

from subnyq.engine.result import with_error
from subnyq.reports.types import AlarmReport, GapReport

_PREFIXES = {-12: "p", -9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G", 12: "T"}
# Any other unit may have a prefix already, or be no unit at all.
_TAKE_PREFIXES = {"Hz", "s", "V", "A", "W", "Pa", "T"}
_MOST_DIGITS = 15


def printable(text: str) -> str:
    """`text` with control characters, and any others that cannot be seen, spelled as escapes."""
    if text.isprintable():
        return text
    return "".join(
        char if char.isprintable() or unicodedata.category(char) == "Zs" else ascii(char)[1:-1]
        for char in text
    )


def shortened(name: str) -> str:
    """A long name without its middle, since paths differ at the end and devices at the start."""
    name = printable(name)
    return name if len(name) <= 32 else f"{name[:9]}...{name[-20:]}"


def quantity(value: float, unit: str = "", error: float = 0.0, digits: int = 3) -> str:
    """Such as ``87.310012 MHz ± 34 Hz``. The digits follow the error, or without one number `digits`."""
    if not math.isfinite(value):
        return "?"
    has_error = 0 < error < math.inf
    size = max(abs(value), error if has_error else 0.0)
    if unit not in _TAKE_PREFIXES or not 1e-15 < size < 9e14:
        return (
            f"{with_error(value, error) if has_error else f'{value:.{digits}g}'} {printable(unit)}".rstrip()
        )
    leading = _exponent(size, _MOST_DIGITS if has_error else digits)
    last = max(_exponent(error, 2) - 1, leading - _MOST_DIGITS + 1) if has_error else leading - digits + 1
    # A tone of 1 kHz would otherwise flip between two prefixes from window to window.
    power = max(min(_PREFIXES), (_exponent(size * 1.02, 3) if has_error else leading) // 3 * 3)
    text = f"{value / 10.0**power:z.{max(0, power - last)}f} {_PREFIXES[power]}{unit}"
    text = text if value else f"0 {unit}"
    return f"{text} ± {quantity(error, unit, digits=2)}" if has_error else text


def _exponent(size: float, digits: int) -> int:
    """The power of ten of the first digit, once rounded to `digits`."""
    return int(f"{size:.{digits - 1}e}".partition("e")[2])


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def describe(event: GapReport | AlarmReport) -> str:
    if isinstance(event, GapReport):
        lost = "an unknown number of samples" if event.lost is None else count(event.lost, "sample")
        return printable(f"gap: {lost} lost ({event.cause})")
    return printable(f"{'ALARM' if event.active else 'cleared'} {event.name} ({event.kind}): {event.message}")

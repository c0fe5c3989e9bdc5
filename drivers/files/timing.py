"""Find the sampling interval and the gaps in a column of time stamps, or that there is no even one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from subnyq.config.errors import InputError
from subnyq.drivers.files.contents import MAX_STRETCHES, Contents, Floats, Rows, Stretch, Warn
from subnyq.drivers.files.rates import RateDoubt, is_round, roundest

MAX_UNEVEN_ROWS = 1 << 24

_ROWS_A_READ = 1 << 16
_DECADES, _MOST_DIGITS = 40, 13
# In steps: the jitter that counts as none, and that which a user who gives the rate vouches for.
_JITTER, _VOUCHED_JITTER = 0.02, 0.4
# In steps. Where the stamps leave more doubt than this across a gap, even its count may be off by one.
_MOST_SLIP = 0.75
_RESAMPLE = "export evenly spaced samples, or resample them"
# A step below this share of the mean lies within a batch. Of random times 18% do; of batches, half or more.
_WITHIN_BATCH, _BATCHED = 0.2, 0.4
# Even runs of fewer rows than this, between long pauses, may be batches. And the most rows in a batch.
_LEAST_BURST, _MOST_BATCH = 32, 1024


class _Uneven(InputError):
    """The stamps fit no even grid."""


@dataclass(frozen=True)
class Stamps:
    count: int
    read: Callable[[int, int], Floats]
    """(low, high) -> those rows' stamps."""
    where: Callable[[int], str]
    """Names a row to the user."""
    exact: bool = False
    """Whether they are known to have lost no digit in printing."""

    def pieces(self) -> Iterator[tuple[Rows, Floats]]:
        """Rows and their stamps. Each piece begins with the last row of the one before."""
        for low in range(0, self.count - 1, _ROWS_A_READ):
            high = min(low + _ROWS_A_READ + 1, self.count)
            yield np.arange(low, high), self.read(low, high)


class Grid(NamedTuple):
    step: float
    doubt: float
    """How far the step may be off, as a share of it."""
    stretches: list[Stretch]
    times: Floats | None = None
    """Uneven stamps, in mean steps from the first."""

    def rate(self, seconds: float, stated: float | None = None) -> float:
        """For stamps in units of `seconds`: the stated rate if they allow it, or else the roundest one."""
        rate = 1 / (self.step * seconds)
        if self.times is not None:
            return rate
        if stated and abs(stated / rate - 1) <= max(self.doubt, 2e-7):
            return stated
        return roundest(rate, self.doubt)

    def onto(self, contents: Contents, rate: float | None) -> Contents:
        """The contents with these times, which step at `rate`."""
        unsure = rate and self.doubt > 1e-9 and not is_round(rate)
        doubt = RateDoubt("its times fix", self.doubt) if unsure else None
        return replace(contents, rate=rate, stretches=self.stretches, times=self.times, doubt=doubt)


class Rounding:
    """How far printing and single precision may have moved each stamp. The values themselves tell."""

    def __init__(self, stamps: Stamps) -> None:
        digits = np.zeros(2 * _DECADES + 1, int)  # that each decade needs
        self.least_step, peak = np.inf, 0.0
        for _, times in stamps.pieces():
            peak = float(np.abs(times).max(initial=peak))
            if not peak < 1e30:
                raise InputError("its times are not all finite numbers below 1e30: correct them")
            steps = np.diff(times)
            self.least_step = min(self.least_step, steps[steps > 1e-30].min(initial=np.inf))
            decades = _decades(times)
            for decade in np.unique(decades[times != 0]):
                scaled = times[decades == decade] / 10.0 ** (decade - _DECADES + 1)
                digits[decade] = _digits_needed(scaled, int(digits[decade]))
        places = np.where(digits > 0, np.arange(len(digits)) - _DECADES + 1 - digits, np.inf)
        finest = np.minimum.accumulate(places[::-1])[::-1]
        # A spreadsheet keeps three digits of a number with an exponent, and nine decimals of one without.
        small = slice(_DECADES - 4)
        if digits[small].max() == 3:
            finest[small] = np.where(digits[small] == 3, places[small], finest[small])
        places = finest
        # A decade that holds only a round value or two says little, but it has the digits of the one below.
        for decade in np.flatnonzero(digits[1:] > 0) + 1:
            places[decade] = min(places[decade], places[decade - 1] + 1)
        self._quanta = np.where(np.isfinite(places), 10.0**places, 0.0)
        self.floor = 0.0
        is_single = all(np.all(self._is_single(times)) for _, times in stamps.pieces())
        self.floor = peak * (2.4e-7 if is_single or 2.4e-7 * peak < 0.2 * self.least_step else 1e-15)
        self.coarsest = float(self._quanta.max() + self.floor)

    def of(self, times: Floats) -> Floats:
        """The width of the range that each stamp stands for."""
        # A power of ten may have been rounded up from the decade below.
        below = self._quanta[_decades(times * (1 - 1e-14))]
        return np.asarray(np.maximum(self._quanta[_decades(times)], below) + self.floor)

    def _is_single(self, times: Floats) -> NDArray[np.bool_]:
        return np.abs(times.astype(np.float32) - times) <= 0.5 * self.of(times) + 1e-12 * np.abs(times)


def _decades(times: Floats) -> Rows:
    size = np.maximum(np.abs(times) * (1 + 1e-15), 10.0**-_DECADES)
    return np.asarray(np.floor(np.log10(size)).astype(np.int64) + _DECADES)


def _digits_needed(fractions: Floats, least: int) -> int:
    for digits in range(max(least, 1), _MOST_DIGITS + 1):
        scaled = fractions * 10.0**digits
        if np.abs(scaled - np.rint(scaled)).max() <= 5e-16 * 10.0**digits:
            return digits
    return 17


class _Fit(NamedTuple):
    step: float
    doubt: float
    origins: Floats
    """The fitted time of each stretch's first row."""
    jitter: float
    """The most that a stamp is off beyond its rounding, in steps."""
    worst: int
    scatter: float
    """The most that a stamp is off, in steps."""


def find_spacing(stamps: Stamps, expected: float | None, vouched: bool, warn: Warn) -> Grid:
    """The even grid that the stamps fit, as `find_grid` gives it, or else the stamps themselves."""
    try:
        grid = find_grid(stamps, expected, vouched, warn)
    except _Uneven as uneven:
        return as_uneven(stamps, uneven)
    short = len(grid.stretches) > stamps.count / _LEAST_BURST and stamps.count <= MAX_UNEVEN_ROWS
    return as_uneven(stamps) if short and batch_ends(stamps.read(0, stamps.count)) is not None else grid


def as_uneven(stamps: Stamps, fault: InputError | None = None) -> Grid:
    """`fault` is raised where it is the only one, such as a row that was saved twice."""
    if stamps.count > MAX_UNEVEN_ROWS:
        raise InputError(
            f"{fault or 'its times are uneven'}, or split the file: uneven times have a limit of "
            f"{MAX_UNEVEN_ROWS:,} rows"
        )
    times = stamps.read(0, stamps.count)
    steps = np.diff(times)
    if (back := np.flatnonzero(steps < 0)).size:
        raise _backwards(stamps, int(back[0]) + 1)
    usual = np.median(steps)
    if fault and usual and not steps.all() and np.mean(np.abs(steps - usual) <= _JITTER * usual) > 0.9:
        raise fault
    # Without the pauses, which in batches are most of the time.
    step = float((steps[steps <= 4 * usual] if usual and batch_ends(times) is None else steps).mean())
    return Grid(step, 0.0, [Stretch(0, 0, stamps.count)], (times - times[0]) / step)


def batch_ends(times: Floats) -> Rows | None:
    """The last row of each batch, where rows were stamped in batches as they arrived."""
    steps, lag = np.diff(times), max(1, min(len(times) // 4, 4 * _MOST_BATCH))
    within = steps < _WITHIN_BATCH * np.median(times[lag:] - times[:-lag]) / lag
    ends = np.r_[np.flatnonzero(~within), len(steps)]
    batched = steps.min() >= 0 and within.mean() >= _BATCHED and len(ends) >= max(8, len(times) / _MOST_BATCH)
    return ends if batched else None


def _backwards(stamps: Stamps, row: int) -> InputError:
    before, time = stamps.read(row - 1, row + 1)
    return InputError(
        f"the time goes back at {stamps.where(row)} ({before:.12g}, {time:.12g}): sort the rows by their "
        "times, or give local times their UTC offset"
    )


def find_grid(stamps: Stamps, expected: float | None, vouched: bool, warn: Warn) -> Grid:
    """`expected` is the step that a header or the user gives. With `vouched`, the user does."""
    if stamps.count < 2:
        raise InputError("it holds fewer than two samples")
    rounding = Rounding(stamps)
    first, last = stamps.read(0, 1)[0], stamps.read(stamps.count - 1, stamps.count)[0]
    if rounding.least_step == np.inf:
        remedy = "sort the rows, oldest first" if last < first else _RESAMPLE
        raise InputError(f"its times do not rise, from {first:g} to {last:g}: {remedy}")
    irregular = _count_irregular(stamps, rounding.least_step)
    starts = np.zeros(1, np.int64)
    fit = _fit(stamps, rounding, starts, max((last - first) / (stamps.count - 1), rounding.least_step))
    coarse = not stamps.exact and rounding.coarsest > 1.5 * max(fit.step, 0)
    even = fit.jitter <= _JITTER
    if even and irregular and not coarse:
        even = _is_rounding(stamps, fit, rounding.least_step, irregular, expected)
    if not even and _is_running_sum(stamps, rounding, fit.step):
        return Grid(fit.step, rounding.floor / fit.step / 4, [Stretch(0, 0, stamps.count)])
    if not even:
        step = _usual_step(stamps, rounding, rounded=irregular is None or coarse)
        starts = _find_breaks(stamps, rounding, step, rounded=irregular is None or coarse)
        fit = _fit(stamps, rounding, starts, step)
    if fit.jitter > (_VOUCHED_JITTER if vouched else _JITTER):
        raise _Uneven(
            f"its times are uneven: {stamps.where(fit.worst)} is {fit.jitter:.2g} samples off an even "
            f"spacing: {_RESAMPLE}"
        )
    if fit.jitter > _JITTER:
        warn(f"its times jitter by up to {fit.jitter:.2g} samples: taking the samples as evenly spaced")
    if not expected or abs(expected / fit.step - 1) > fit.doubt:
        fit = _rounder(stamps, rounding, starts, fit, 2) or _rounder(stamps, rounding, starts, fit, 3) or fit
    if coarse and irregular != 0:
        warn(
            "its times have too few digits to show a missing row, and fix the rate to "
            f"{max(fit.doubt, 1e-7) * 100:.1g}%: taking them as rounded, and the samples as evenly spaced"
        )
    elif fit.jitter <= _JITTER and fit.scatter > 2.5 * _JITTER:
        warn("its times are uneven only by their rounding: taking the samples as evenly spaced")
    # A few stamps can lie on a line by chance, so the scatter alone may promise too much.
    doubt = max(fit.doubt, min(rounding.coarsest / (fit.step * stamps.count), 1e-5))
    return Grid(fit.step, doubt, _stretches(stamps.count, starts, fit))


def _count_irregular(stamps: Stamps, least: float) -> int | None:
    """How many steps differ from the least, if all are whole multiples of it."""
    count = 0
    for _, times in stamps.pieces():
        multiples = np.diff(times) / least
        if np.abs(multiples - np.rint(multiples)).max() > 0.01:
            return None
        count += int(np.count_nonzero(np.rint(multiples) != 1))
    return count


def _is_rounding(stamps: Stamps, fit: _Fit, least: float, irregular: int, expected: float | None) -> bool:
    """Stamps such as 1, 2, 4, 5, 7 may be rounded, or exact with rows missing."""
    if expected and abs(expected - fit.step) < 0.5 * abs(fit.step - least):
        return True
    if stamps.exact or irregular < 3 or (expected and abs(expected / least - 1) < 1e-3):
        return False
    raise InputError(
        f"its times are either rounded from a step of {fit.step:.6g}, or have a step of {least:.6g} with "
        f"{irregular} rows missing or repeated: give the true --rate"
    )


def _is_running_sum(stamps: Stamps, rounding: Rounding, step: float) -> bool:
    """Stamps added up in single precision stray from the line, yet each step is right."""
    steps = (np.abs(np.diff(times) - step).max() for _, times in stamps.pieces())
    return rounding.floor < 0.01 * step and all(off <= rounding.floor / 2 for off in steps)


def _usual_step(stamps: Stamps, rounding: Rounding, rounded: bool) -> float:
    means = []
    for _, times in stamps.pieces():
        steps = np.diff(times)
        middle = np.sort(steps)[(len(steps) - 1) // 2]
        usual = np.abs(steps - middle) <= np.maximum(
            0.5 * abs(middle), rounded * _step_rounding(rounding, times)
        )
        means += [steps[usual].mean()] * (1 + len(steps) // 4096)
    return max(float(np.median(means)), rounding.least_step * 1e-6)


def _step_rounding(rounding: Rounding, times: Floats) -> Floats:
    widths = rounding.of(times)
    return np.asarray(1.01 * np.maximum(widths[1:], widths[:-1]))


def _find_breaks(stamps: Stamps, rounding: Rounding, step: float, rounded: bool) -> Rows:
    """The first row of each stretch."""
    starts, first = [0], stamps.read(0, 1)[0]
    most = min(MAX_STRETCHES, 3 + stamps.count // 8)
    for rows, times in stamps.pieces():
        off = np.diff(times) - step
        for at in np.flatnonzero(
            np.abs(off) > np.maximum(0.5 * step, rounded * _step_rounding(rounding, times))
        ):
            row, before, time = int(rows[at + 1]), times[at], times[at + 1]
            # A segmented capture starts its clock again for each segment.
            restarts = abs(time - first) < 1.5 * step and before - time > 4 * step
            if off[at] < 0 and not restarts:
                if time < before:
                    raise _backwards(stamps, row)
                how = "repeats" if time == before else "is uneven"
                raise _Uneven(
                    f"the time {how} at {stamps.where(row)} ({before:.12g}, {time:.12g}): {_RESAMPLE}"
                )
            starts.append(row)
            if len(starts) > most:
                raise _Uneven(
                    f"its times are uneven from {stamps.where(starts[1])} on, with over the limit of {most} "
                    f"jumps: {_RESAMPLE}"
                )
    return np.array(starts)


def _fit(stamps: Stamps, rounding: Rounding, starts: Rows, guess: float) -> _Fit:
    """Straight lines of one slope, through the stamps of each stretch."""
    bases = np.array([stamps.read(row, row + 1)[0] for row in starts.tolist()])

    def points() -> Iterator[tuple[Rows, Rows, Floats, Floats, Floats]]:
        """Rows, their stretch, and in steps their place, their offset from the guess and their rounding."""
        for rows, times in stamps.pieces():
            rows, times = (rows[1:], times[1:]) if rows[0] else (rows, times)
            part = np.searchsorted(starts, rows, "right") - 1
            x = (rows - starts[part]).astype(float)
            yield rows, part, x, (times - bases[part]) / guess - x, rounding.of(times) / guess

    sums = np.zeros((5, len(starts)))
    for _, part, x, y, width in points():
        weight = 1 / (width + 0.01) ** 2
        sums += [np.bincount(part, weight * term, len(starts)) for term in (1, x, y, x * x, x * y)]
    total, mean_x, mean_y = sums[0], sums[1] / sums[0], sums[2] / sums[0]
    spread = max(float(np.sum(sums[3] - total * mean_x**2)), 1e-300)
    slope = float(np.sum(sums[4] - total * mean_x * mean_y)) / spread
    offsets, scale = mean_y - slope * mean_x, max(1 + slope, 1e-12)

    squares, jitter, worst, scatter = 0.0, -np.inf, 0, 0.0
    for rows, part, x, y, width in points():
        off = np.abs(y - offsets[part] - slope * x)
        squares += float(np.sum((off / (width + 0.01)) ** 2))
        scatter = max(scatter, float(off.max()) / scale)
        # The line is not exact either, and some programs cut digits off instead of rounding.
        slack = np.where(width > 1.5 * scale, 0.25 * width, np.minimum(0.5 * width, 0.15 * scale))
        beyond = (off - 0.5 * width - slack) / scale
        if beyond.max() > jitter:
            jitter, worst = float(beyond.max()), int(rows[np.argmax(beyond)])
    doubt = 4 * np.sqrt(squares / max(stamps.count - 2, 1) / spread) / scale
    jitter = jitter if slope > -1 else np.inf
    return _Fit(guess * scale, float(doubt), bases + offsets * guess, jitter, worst, scatter)


def _rounder(stamps: Stamps, rounding: Rounding, starts: Rows, fit: _Fit, digits: int) -> _Fit | None:
    """The fit with a step of so few digits, if every stamp allows it.

    Such a step has all of a decade's stamps rounded the same way, which tilts the fitted line.
    """
    step = float(f"{fit.step:.{digits}g}")
    if abs(step / fit.step - 1) < max(fit.doubt, 1e-9):
        return fit
    earliest, latest = np.full(len(starts), -np.inf), np.full(len(starts), np.inf)
    for rows, times in stamps.pieces():
        part = np.searchsorted(starts, rows, "right") - 1
        origins, reach = times - (rows - starts[part]) * step, 0.499 * rounding.of(times)
        np.maximum.at(earliest, part, origins - reach)
        np.minimum.at(latest, part, origins + reach)
        if np.any(earliest > latest):
            return None
    return fit._replace(step=step, origins=(earliest + latest) / 2)


def _stretches(count: int, starts: Rows, fit: _Fit) -> list[Stretch]:
    lengths = np.diff(starts, append=count).tolist()
    stretches = [Stretch(0, 0, lengths[0])]
    for start, length, apart in zip(starts[1:].tolist(), lengths[1:], np.diff(fit.origins), strict=True):
        before = stretches[-1]
        lost = min(float(apart) / fit.step - before.length, 2.0**53)
        counted = lost > 0.5 and abs(lost - round(lost)) < 0.25
        cause = "missing rows" if counted else "the time jumps" if lost > 0 else "new segment"
        # Each stretch's origin is known to within the scatter, and the step to within its doubt.
        slack = _JITTER + 2 * fit.scatter + fit.doubt * (before.length + lost)
        on_grid = counted and abs(lost - round(lost)) <= slack < _MOST_SLIP
        tick = before.tick + before.length + max(0, round(lost))
        stretches.append(Stretch(start, tick, length, cause, counted, on_grid=on_grid))
    return stretches

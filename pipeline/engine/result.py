"""The tones found in one window."""

import html
import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from subnyq.config.errors import InputError, require_extra
from subnyq.config.scheme import Scheme

Floats = NDArray[np.float64]

QUANTITIES = (
    "frequency",
    "frequency_std",
    "decay",
    "decay_std",
    "amplitude",
    "amplitude_std",
    "phase",
    "phase_std",
    "drift",
    "starts_late",
    "ends_early",
)
# The columns of an estimate's table, which has a row per tone. The kernels fill it in this order.
COLUMNS = (*QUANTITIES, "centre", "reason", "track")
_CENTRE, _REASON, _TRACK = range(len(QUANTITIES), len(COLUMNS))

ENVELOPE_FIELDS = ("row", "exponent", "origin", "first", "last")
"""A shaped tone is its row's exponential times exp(exponent·(t − origin))·Σ cₚ·xᵖ, with the cₚ after these
fields. x is t − origin in halves of last − first, and is held at its end values outside first..last."""

# Why a tone is not valid. The table holds the position in this tuple.
REASONS = (
    "",
    "weak: does not stand out of the noise near it",
    "alias: another alias fits nearly as well",
    "collision: too few branches to separate the tones that share this alias",
    "unresolved: too close to another tone to tell them apart",
    "unsteady: the line is not one steady tone over this window",
    "busy: the fit did not settle within the work allowed",
    "burst: a burst of noise would explain it as well",
)


_PEAK_POINTS = 257


class Instant(NamedTuple):
    """Each tone at one moment."""

    frequency: Floats
    """Hz."""
    drift: Floats
    """Hz/s."""
    amplitude: Floats
    """In the input's unit."""
    phase: Floats
    """The whole phase at that moment, in (-π, π]."""


def _column(name: str, doc: str) -> Any:
    index = COLUMNS.index(name)
    return property(lambda self: self.table[:, index], doc=doc)


class Estimate:
    """The tones of one window, as arrays by rising frequency.

    Attributes
    ----------
    time
        Seconds from the stream's start to the window's first sample in branch 0, where t = 0.
    span
        The window's length in seconds.
    noise
        The RMS of what the tones leave unexplained, in the input's unit.
    flags
        What was wrong with the window: "non-finite", "silent", "click", "clipped" or "busy".
    """

    __slots__ = ("envelopes", "flags", "is_real", "noise", "scheme", "span", "table", "time")

    def __init__(
        self,
        table: Floats,
        scheme: Scheme,
        is_real: bool,
        span: float,
        noise: float,
        time: float = 0.0,
        flags: tuple[str, ...] = (),
        envelopes: NDArray[np.complex128] | None = None,
    ) -> None:
        self.envelopes = envelopes
        self.table = table
        self.scheme = scheme
        self.is_real = is_real
        self.span = span
        self.noise = noise
        self.time = time
        self.flags = flags

    frequency: Floats = _column("frequency", "Hz. For a drifting tone, at the middle of its energy.")
    frequency_std: Floats = _column("frequency_std", "The standard error of `frequency`.")
    decay: Floats = _column("decay", "1/s. Negative decay is growth.")
    decay_std: Floats = _column("decay_std", "The standard error of `decay`.")
    amplitude: Floats = _column("amplitude", "In the input's unit, at t = 0.")
    amplitude_std: Floats = _column("amplitude_std", "The standard error of `amplitude`.")
    phase: Floats = _column("phase", "Radians, at t = 0.")
    phase_std: Floats = _column("phase_std", "The standard error of `phase`.")
    drift: Floats = _column("drift", "Hz/s. It is 0 unless the tone clearly drifts within the window.")
    starts_late: Floats = _column("starts_late", "Seconds at the window's start before the tone sets in.")
    ends_early: Floats = _column("ends_early", "Seconds at the window's end after the tone has stopped.")

    @property
    def valid(self) -> NDArray[np.bool_]:
        """Whether each tone is significant and its alias certain."""
        return np.equal(self.table[:, _REASON], 0)

    @property
    def reason(self) -> tuple[str, ...]:
        """Why each tone is not valid; empty for a valid one."""
        return tuple(REASONS[int(code)] for code in self.table[:, _REASON])

    @property
    def track(self) -> NDArray[np.int64]:
        """An id per tone, which a `Tracker` keeps from window to window."""
        return self.table[:, _TRACK].astype(np.int64)

    @property
    def shaped(self) -> NDArray[np.bool_]:
        """Whether each tone has an envelope, so that its row is only the nearest exponential."""
        return np.isin(np.arange(len(self)), self._shaped())

    def __len__(self) -> int:
        return len(self.table)

    @property
    def peak(self) -> Floats:
        """Each tone's greatest amplitude within the window, in the input's unit."""
        on = np.stack([self.starts_late, self.span - self.ends_early], axis=1)
        with np.errstate(divide="ignore", over="ignore"):
            peak = np.exp(np.log(self.amplitude) - np.min(self.decay[:, None] * on, axis=1))
        for row in self._shaped():
            peak[row] = np.abs(self._course(row, np.linspace(*on[row], _PEAK_POINTS))[0]).max()
        return np.asarray(np.minimum(peak, 1e308))

    def at(self, t: float) -> "Instant":
        """Each tone at `t` seconds into the window, by its own envelope. A silent one has no amplitude."""
        if isinstance(t, bool) or not isinstance(t, Real) or not math.isfinite(t):
            raise InputError(f"t must be a finite number of seconds into the window, not {t!r}")
        time = np.array([float(t)])
        value, frequency, drift = np.reshape([self._course(row, time) for row in range(len(self))], (-1, 3)).T
        phase = np.angle(value)
        phase[phase <= -np.pi] = np.pi
        return Instant(frequency.real, drift.real, np.abs(value) * self._sounding(time)[:, 0], phase)

    def model(self, t: ArrayLike) -> NDArray[Any]:
        """Evaluate the sum of all the tones at the times `t`, in seconds from the window's start."""
        times = np.asarray(t, dtype=float)
        total = np.zeros(times.shape, dtype=complex)
        for row, on in enumerate(self._sounding(times)):
            total[on] += self._course(row, times[on])[0]
        return total.real if self.is_real else total

    def _sounding(self, times: Floats) -> NDArray[np.bool_]:
        late, early = (np.reshape(each, (-1,) + (1,) * times.ndim) for each in (self.starts_late, self.ends_early))
        return np.asarray(((times >= late) | (late == 0)) & ((times < self.span - early) | (early == 0)))

    def _shaped(self) -> list[int]:
        return [] if self.envelopes is None else self.envelopes[:, 0].real.astype(int).tolist()

    def _course(self, row: int, times: Floats) -> tuple[NDArray[Any], Floats, Floats]:
        """One tone's complex value, frequency and drift, as if it had no gates."""
        frequency, _, decay, _, amplitude, _, phase, _, drift, _, _, centre, *_ = self.table[row]
        turns = (frequency + drift * (times / 2 - centre)) * times
        level = np.log(amplitude) if amplitude > 0 else -np.inf
        exponent = np.minimum(level - decay * times, 709) + 1j * (2 * np.pi * turns + phase)
        frequency, drift = frequency + drift * (times - centre), drift + 0 * times
        if self.envelopes is None or row not in (shaped := self._shaped()):
            return np.exp(exponent), frequency, drift
        fields = self.envelopes[shaped.index(row)]
        origin, first, last = fields[2 : len(ENVELOPE_FIELDS)].real
        scale, polynomial = 2 / (last - first), np.polynomial.Polynomial(fields[len(ENVELOPE_FIELDS) :])
        x, moving = (np.clip(times, first, last) - origin) * scale, (times >= first) & (times <= last)
        envelope = polynomial(x)
        slope, bend = (moving * polynomial.deriv(n)(x) * scale**n / (envelope + 1e-300) for n in (1, 2))
        return (
            np.exp(exponent + fields[1] * (times - origin)) * envelope,
            frequency + (fields[1] + slope).imag / (2 * np.pi),
            drift + (bend - slope**2).imag / (2 * np.pi),
        )

    def residual(self, branches: ArrayLike | Sequence[ArrayLike]) -> Any:
        """The window's samples minus the model, in the shape that they were given in."""
        rows: Any = branches
        if np.ndim(rows[0]) == 0:
            return self.residual([rows])[0]
        if len(rows) != self.scheme.branches:
            raise InputError(f"the scheme has {self.scheme.branches} branches, but {len(rows)} were given")
        times = self.scheme.times(max(map(len, rows)))
        left = [np.asarray(row) - self.model(t[: len(row)]) for row, t in zip(rows, times, strict=True)]
        return np.array(left) if isinstance(branches, np.ndarray) else left

    def tones(self) -> list[dict[str, Any]]:
        """One dictionary of plain, finite values per tone."""
        return [
            {
                **dict(zip(QUANTITIES, row, strict=False)),
                "valid": not row[_REASON],
                "reason": REASONS[int(row[_REASON])],
                "track": int(row[_TRACK]),
            }
            for row in self.table.tolist()
        ]

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row per tone."""
        return to_dataframe([self])

    def shifted(self, frequency: float = 0.0, time: float = 0.0) -> Self:
        """A copy with `frequency` added to every tone's and `time` to the window's."""
        table = self.table.copy()
        table[:, 0] += frequency
        return type(self)(
            table, self.scheme, self.is_real, self.span, self.noise, self.time + time, self.flags, self.envelopes
        )

    def _cells(self) -> list[list[str]]:
        rows = [["frequency (Hz)", "decay (1/s)", "amplitude", "phase (rad)", "valid"]]
        for tone in self.tones():
            measured = [with_error(tone[name], tone[f"{name}_std"]) for name in QUANTITIES[:8:2]]
            rows.append([*measured, "yes" if tone["valid"] else f"no ({tone['reason'].partition(':')[0]})"])
        return rows

    def _title(self) -> str:
        flags = f" [{', '.join(self.flags)}]" if self.flags else ""
        return f"Estimate at {self.time:g} s: {len(self)} tone{'' if len(self) == 1 else 's'}{flags}"

    def __repr__(self) -> str:
        rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join([self._title(), *lines]) if len(self) else self._title()

    def _repr_html_(self) -> str:
        body = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for tag, row in zip(["th"] + ["td"] * len(self), self._cells(), strict=True)
        )
        return f"<table><caption>{html.escape(self._title())}</caption>{body}</table>"


def to_dataframe(estimates: Sequence[Estimate]) -> Any:
    """A pandas DataFrame with a row per tone per window, such as from `Tracker.push`."""
    pandas = require_extra("pandas", "pandas", "to_dataframe")
    rows = [{"time": found.time, **tone} for found in estimates for tone in found.tones()]
    return pandas.DataFrame(rows, columns=["time", *QUANTITIES, "valid", "reason", "track"])


def with_error(value: float, error: float) -> str:
    """``value ± error``, with as many digits as two of the error's call for."""
    if not error > 0:
        return f"{value:.6g}"
    place = int(np.floor(np.log10(error))) - 1
    size = int(np.floor(np.log10(max(abs(value), error))))
    if place >= -9 and size < 12:
        return f"{value:.{max(0, -place)}f} ± {error:.{max(0, -place)}f}"
    return f"{value:.{min(15, size - place + 1)}g} ± {error:.2g}"

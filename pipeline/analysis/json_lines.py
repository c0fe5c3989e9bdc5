"""Reports as strict JSON Lines: what `--format jsonl` prints and `process --publish` sends."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields, is_dataclass
from functools import lru_cache
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np
import orjson

from subnyq.analysis.quality import clearly_decays, quality_factor
from subnyq.analysis.reports import (
    AlarmReport,
    GapReport,
    HealthReport,
    Report,
    SpectrumReport,
    Truth,
    WatchReport,
    WindowReport,
)
from subnyq.analysis.result import COLUMNS, REASONS, Estimate, Floats
from subnyq.config.errors import InputError
from subnyq.config.scheme import Scheme

_TYPES = {
    GapReport: "gap",
    HealthReport: "health",
    SpectrumReport: "spectrum",
    AlarmReport: "alarm",
    WatchReport: "watch",
}
_CLASSES = {name: kind for kind, name in _TYPES.items()}
_REASON, _TRACK = COLUMNS.index("reason"), COLUMNS.index("track")
_MEASURED = COLUMNS[:_REASON]
NUMBERS = (*_MEASURED, "q", "q_std")
"""The numbers that `tone_cells` gives for each tone, ahead of its verdict and track."""
CELLS = len(NUMBERS) + 2


def encode(reports: Iterable[Report], truth: Truth | None = None) -> bytes:
    """One line of ASCII per report. A number that is not finite becomes null."""
    lines: list[bytes] = []
    run: Any
    for kind, run in groupby(reports, type):
        if kind is WindowReport:
            lines += _window_lines(list(run), truth)
        else:
            lines += [_dump({"type": _TYPES[kind], **_plain(report)}) + b"\n" for report in run]
    return b"".join(lines)


def tone_cells(table: Floats, verdicts: Sequence[bytes], missing: bytes) -> list[bytes]:
    """`CELLS` pieces of text per tone: its `NUMBERS`, the verdict for its reason, and its track.

    Printing a whole batch in one call is what lets an output keep up with the tracker.
    """
    if not len(table):
        return []
    numbers = np.zeros((len(table), CELLS))
    numbers[:, :_REASON] = table[:, :_REASON]
    numbers[:, _ZEROS] += 0.0  # -0.0 would print otherwise than in a steady batch
    numbers[:, _REASON], numbers[:, _REASON + 1] = quality_factor(table)
    cells = _dump(numbers.ravel())[1:-1].replace(b"null", missing).split(b",")
    cells[CELLS - 2 :: CELLS] = [verdicts[code] for code in table[:, _REASON].astype(int).tolist()]
    cells[CELLS - 1 :: CELLS] = _track_cells(table)
    return cells


def joined_tables(windows: Sequence[WindowReport]) -> Floats:
    return np.concatenate([window.estimate.table for window in windows])


def _track_cells(table: Floats) -> list[bytes]:
    return _dump(table[:, _TRACK].astype(np.int64))[1:-1].split(b",")


def _are_steady(table: Floats) -> bool:
    """Whether every tone is valid and holds the `_STEADY` values, which then need no printing."""
    return bool(len(table) and not table[:, _ZEROS].any() and not clearly_decays(table).any())


def _steady_cells(table: Floats) -> list[bytes]:
    cells = _dump(table[:, _STEADY_COLUMNS].ravel())[1:-1].split(b",")
    cells[len(_STEADY_COLUMNS) - 1 :: len(_STEADY_COLUMNS)] = _track_cells(table)
    return cells


def window_cells(values: list[float]) -> list[bytes]:
    """The shortest text that reads back as each value."""
    return _dump(values)[1:-1].split(b",")


def _dump(value: object) -> bytes:
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)


def _plain(value: Any) -> Any:
    if isinstance(value, str):
        # Escaped to ASCII, since terminals and line splitters act on some characters that JSON leaves bare.
        return orjson.Fragment(json.dumps(value.encode(errors="backslashreplace").decode()))
    if isinstance(value, np.ndarray):
        return np.ascontiguousarray(value, dtype=float)
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    return value


_TONE = ("{" + "".join(f'"{name}":%b,' for name in NUMBERS) + '%b,"track":%b}').encode()
_VERDICTS = [_dump({"valid": not reason, "reason": reason})[1:-1] for reason in REASONS]
_STEADY = {"drift": b"0.0", "starts_late": b"0.0", "ends_early": b"0.0", "q": b"null", "q_std": b"null"}
_STEADY_TONE = _TONE % (*(_STEADY.get(name, b"%b") for name in NUMBERS), _VERDICTS[0], b"%b")
_STEADY_COLUMNS = [COLUMNS.index(name) for name in (*NUMBERS, "track") if name not in _STEADY]
_ZEROS = [COLUMNS.index(name) for name in (*_STEADY, "reason") if name in COLUMNS]


@lru_cache(maxsize=256)
def _opening(stream: str, flags: tuple[str, ...], is_real: bool, scheme: Scheme) -> tuple[bytes, bytes]:
    """The keys that seldom change: those before the time, and those before the tones."""
    start = _dump({"type": "estimate", "stream": _plain(stream)})[:-1]
    return start, _dump({"flags": _plain(flags), "real": bool(is_real), "scheme": scheme.to_dict()})[1:-1]


@lru_cache(maxsize=128)
def _line(tone: bytes, tones: int) -> bytes:
    return b'%b,"time":%b,"span":%b,"noise":%b,%b,"tones":[' + b",".join([tone] * tones) + b"]%b}\n"


def _window_lines(windows: list[WindowReport], truth: Truth | None) -> list[bytes]:
    table = joined_tables(windows)
    if _are_steady(table):
        tone, width, cells = _STEADY_TONE, len(_STEADY_COLUMNS), _steady_cells(table)
    else:
        tone, width, cells = _TONE, CELLS, tone_cells(table, _VERDICTS, b"null")
    own = window_cells([x for w in windows for x in (w.estimate.time, w.estimate.span, w.estimate.noise)])
    lines, at = [], 0
    for window, time, span, noise in zip(windows, own[::3], own[1::3], own[2::3], strict=True):
        found = window.estimate
        start, settings = _opening(window.stream, found.flags, found.is_real, found.scheme)
        known = b',"truth":' + _dump(_plain(list(truth(found)))) if truth else b""
        count = len(found.table)
        tones = cells[at : (at := at + count * width)]
        lines.append(_line(tone, count) % (start, time, span, noise, settings, *tones, known))
    return lines


def decode(data: bytes) -> list[Report]:
    """The reports that `encode` wrote. Unknown keys, and objects of an unknown type, are skipped."""
    reports: list[Report] = []
    try:
        for line in filter(None, data.split(b"\n")):
            values = orjson.loads(line)
            if values["type"] == "estimate":
                reports.append(WindowReport(_text(values["stream"]), _read_estimate(values)))
            elif values["type"] in _CLASSES:
                reports.append(_read(_CLASSES[values["type"]], values))
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"not a subnyq report: {cause[:100]}") from error
    return reports


def _exactly(*kinds: type) -> Callable[[Any], Any]:
    def check(value: Any) -> Any:
        if type(value) not in kinds:
            raise TypeError(f"expected {kinds[0].__name__}, not {type(value).__name__}")
        return value

    return check


_text, _list, _int_or_float = _exactly(str), _exactly(list), _exactly(float, int)


def _number(value: Any) -> float:
    return math.nan if value is None else float(_int_or_float(value))


_READERS: dict[Any, Callable[[Any], Any]] = {
    str: _text,
    bool: _exactly(bool),
    int: _exactly(int),
    int | None: _exactly(int, type(None)),
    float: _number,
    float | None: lambda value: None if value is None else _number(value),
    Floats: lambda values: np.array([_number(value) for value in _list(values)]),
    tuple[float, ...]: lambda values: tuple(map(_number, _list(values))),
    tuple[AlarmReport, ...]: lambda values: tuple(_read(AlarmReport, value) for value in _list(values)),
}


def _read(kind: Any, values: dict[str, Any]) -> Any:
    known = [field for field in fields(kind) if field.name in values]
    report = kind(**{field.name: _READERS[field.type](values[field.name]) for field in known})
    if kind is SpectrumReport and len(report.frequency) != len(report.amplitude):
        raise ValueError("a spectrum needs an amplitude for each frequency")
    return report


_measured = itemgetter(*_MEASURED)
# Keyed by the word before the colon, so that a reason may be reworded.
_CODES = {reason.partition(":")[0]: code for code, reason in enumerate(REASONS) if reason}


@lru_cache(maxsize=64)
def _scheme(rate: float, r: float, *shifts: float) -> Scheme:
    return Scheme(rate, r, shifts=shifts)


def _track(value: Any) -> int:
    if type(value) is not int or abs(value) > 2**53:
        raise ValueError(f"{value!r} is no track id")
    return value


def _read_estimate(values: dict[str, Any]) -> Estimate:
    rows = [
        (
            *_measured(tone),
            0 if tone["valid"] is True else _CODES.get(_text(tone["reason"]).partition(":")[0], 1),
            _track(tone["track"]),
        )
        for tone in _list(values["tones"])
    ]
    scheme = values["scheme"]
    return Estimate(
        np.array(rows, dtype=float).reshape(len(rows), len(COLUMNS)),
        _scheme(scheme["rate"], scheme["r"], *scheme["shifts"]),
        values["real"] is True,
        _number(values["span"]),
        _number(values["noise"]),
        _number(values["time"]),
        tuple(map(_text, _list(values["flags"]))),
    )

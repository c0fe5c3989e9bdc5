"""Reports as CSV: a row per tone, gap and alarm, and one for a flagged window that has no tone."""

from functools import lru_cache
from itertools import groupby
from typing import Any

import numpy as np
import orjson

from subnyq.engine.result import COLUMNS, REASONS
from subnyq.outputs.text import printable
from subnyq.outputs.truth import pair_with_truth
from subnyq.reports.json_lines import number_cells
from subnyq.reports.quality import quality_factor
from subnyq.reports.types import AlarmReport, GapReport, Report, Truth, WindowReport
from subnyq.reports.utc import to_iso

_REASON, _TRACK = COLUMNS.index("reason"), COLUMNS.index("track")
_NUMBERS = (*COLUMNS[:_REASON], "q", "q_std")
_TONE_COLUMNS = ("type", "stream", "time", *_NUMBERS, "valid", "reason", "track", "flags")
_EVENT_COLUMNS = ("lost", "cause", "name", "kind", "active", "message")
_TRUE_COLUMNS = ("true_frequency", "true_decay", "true_amplitude")
_LOG_COLUMNS = ("utc", "frequency_min", "frequency_max", "windows", "corrected_ppm")


@lru_cache(maxsize=256)
def _text(text: str) -> bytes:
    """A cell that a spreadsheet shows as text and never runs as a formula."""
    text = printable(text)
    if text.lstrip().startswith(("=", "+", "-", "@")):
        text = f"'{text}"
    # Some spreadsheets split at semicolons, which would start a new cell.
    if any(mark in text for mark in ',;"'):
        text = '"' + text.replace('"', '""') + '"'
    return text.encode()


def _cell(value: object) -> bytes:
    if isinstance(value, str):
        return _text(value)
    return b"" if value is None else str(value).lower().encode()


_VERDICTS = [b"%b,%b" % (_cell(not reason), _text(reason)) for reason in REASONS]


def _tone_cells(windows: list[WindowReport]) -> list[bytes]:
    """For each tone, its `_NUMBERS`, verdict and track."""
    table = np.concatenate([window.estimate.table for window in windows])
    if not len(table):
        return []
    numbers = np.column_stack([table[:, :_REASON], *quality_factor(table)])
    rows = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)[2:-2].replace(b"null", b"").split(b"],[")
    marks = table[:, [_REASON, _TRACK]].astype(np.int64).tolist()
    return [
        b"%b,%b,%d" % (row, _VERDICTS[reason], track)
        for row, (reason, track) in zip(rows, marks, strict=True)
    ]


def _log_cells(window: WindowReport) -> list[bytes]:
    """For each tone, its `_LOG_COLUMNS`."""
    utc, ppm = (to_iso(window.utc) or "").encode(), _cell(window.corrected_ppm)
    if (summary := window.summary) is None:
        return [b"%b,,,,%b" % (utc, ppm)] * len(window.estimate)
    columns = summary.frequency_min.tolist(), summary.frequency_max.tolist(), summary.tone_windows
    return [b",".join([utc, *map(_cell, cells), ppm]) for cells in zip(*columns, strict=True)]


class CsvRows:
    def __init__(self, truth: Truth | None = None) -> None:
        self._truth = truth
        self._columns = (*_TONE_COLUMNS, *_EVENT_COLUMNS, *(_TRUE_COLUMNS if truth else ()), *_LOG_COLUMNS)
        self._header = ",".join(self._columns).encode() + b"\n"

    def header(self) -> bytes:
        """The first line, if it is still owed."""
        header, self._header = self._header, b""
        return header

    def render(self, reports: list[Report]) -> bytes:
        rows: list[bytes] = []
        run: Any
        for kind, run in groupby(reports, type):
            if kind is WindowReport:
                rows += self._tone_rows(list(run))
            elif kind in (GapReport, AlarmReport):
                name = "gap" if kind is GapReport else "alarm"
                rows += [self._row(type=name, **vars(each)) for each in run]
        return self.header() + b"".join(rows) if rows else b""

    def _row(self, utc: float | None, **values: object) -> bytes:
        values["utc"] = to_iso(utc)
        return b",".join(_cell(values.get(column)) for column in self._columns) + b"\n"

    def _tone_rows(self, windows: list[WindowReport]) -> list[bytes]:
        tones = _tone_cells(windows)
        rows, at = [], 0
        for window, time in zip(windows, number_cells([w.estimate.time for w in windows]), strict=True):
            found, flags = window.estimate, " ".join(window.estimate.flags)
            own = tones[at : (at := at + len(found.table))]
            start = b"tone,%b,%b," % (_text(window.stream), time)
            end = b",%b%b" % (_text(flags), b"," * len(_EVENT_COLUMNS))
            if not own:
                if flags:
                    place = {"stream": window.stream, "time": found.time}
                    rows.append(self._row(window.utc, type="flag", flags=flags, **place))
            elif self._truth is None and window.summary is None:
                end += b",%b\n" % _log_cells(window)[0]
                rows.append(start + (end + start).join(own) + end)
            elif self._truth is None:
                rows += [
                    b"%b%b%b,%b\n" % (start, a, end, b) for a, b in zip(own, _log_cells(window), strict=True)
                ]
            else:
                paired = pair_with_truth(found, self._truth)[0]
                for tone, true, last in zip(own, paired, _log_cells(window), strict=True):
                    known = (true.frequency, true.decay, true.amplitude) if true else (None,) * 3
                    rows.append(b"%b%b%b,%b\n" % (start, tone, end, b",".join([*map(_cell, known), last])))
        return rows

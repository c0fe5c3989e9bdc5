"""Reports as a table that only grows: for files, pipes and `analyze`."""

import math
from itertools import groupby
from typing import Any

import numpy as np

from subnyq.engine.result import COLUMNS, REASONS, Floats, with_error
from subnyq.outputs.stdout import for_reading
from subnyq.outputs.text import describe, printable
from subnyq.outputs.truth import pair_with_truth
from subnyq.reports.quality import quality_factor
from subnyq.reports.types import AlarmReport, GapReport, HealthReport, Report, Truth, WindowReport

_VERDICTS = [f"no ({reason.partition(':')[0]})" if reason else "yes" for reason in REASONS]
_FORMATS = [f"%.{places}f" for places in range(10)]


def _measured(values: Floats, errors: Floats) -> list[list[str]]:
    """A column of values, and one of their errors. It is `with_error` for a whole batch at once."""
    with np.errstate(all="ignore"):
        places = np.maximum(1 - np.floor(np.log10(errors)), 0)
        usual = (places < len(_FORMATS)) & (np.maximum(abs(values), errors) < 1e12)
    formats = "\n".join([_FORMATS[index] for index in np.where(usual, places, 0).astype(int).tolist()])
    left, right = ((formats % tuple(column.tolist())).splitlines() for column in (values, errors))
    for row in np.flatnonzero(~usual):
        value, error = values[row], errors[row]
        if np.isfinite(value) and 0 < error < np.inf:
            left[row], right[row] = with_error(value, error).split(" ± ")
        else:
            left[row], right[row] = f"{value:.6g}", "0" if error == 0 else "?"
    return [left, right]


def _time_places(span: float) -> int:
    """Down to a thousandth of the window, so that neighbouring windows differ."""
    return min(12, 3 - math.floor(math.log10(span))) if 0 < span < 1 else 3


class PlainTable:
    def __init__(self, truth: Truth | None = None) -> None:
        self._truth = truth
        self._units: dict[str, str] = {}
        self._stream: str | None = None
        self._header, self._places = "", 3
        # Columns only widen, so the header seldom has to be repeated.
        self._widths: dict[tuple[str, int], int] = {}

    def render(self, reports: list[Report]) -> bytes:
        lines: list[str] = []
        run: Any
        for (kind, stream), run in groupby(reports, lambda report: (type(report), report.stream)):
            if kind is HealthReport:
                self._units[stream] = list(run)[-1].unit
            elif kind in (WindowReport, GapReport, AlarmReport):
                if stream != self._stream:
                    lines += [printable(stream)] if self._stream is None else ["", printable(stream)]
                    self._stream, self._header = stream, ""
                if kind is WindowReport:
                    lines += self._window_lines(list(run))
                else:
                    width = self._widths.get(("time (s)", 0), 8)
                    lines += [f"{event.time:{width}.{self._places}f}  {describe(event)}" for event in run]
        return for_reading("\n".join([*lines, ""]))

    def _columns(self, windows: list[WindowReport]) -> dict[str, list[list[str]]]:
        """Under each title one column of text, or two that stand either side of a ±."""
        table = np.concatenate([window.estimate.table for window in windows])
        named = dict(zip(COLUMNS, table.T, strict=True))
        unit = printable(self._units.get(windows[0].stream, ""))
        titles = {
            "frequency": "frequency (Hz)",
            "decay": "decay (1/s)",
            "amplitude": f"amplitude ({unit})" if unit else "amplitude",
            "phase": "phase (rad)",
        }
        columns = {title: _measured(named[name], named[f"{name}_std"]) for name, title in titles.items()}
        q = quality_factor(table)[0]
        if ("Q", 0) in self._widths or np.isfinite(q).any():
            columns["Q"] = [["-" if x != x else f"{x:.0f}" if x >= 100 else f"{x:.3g}" for x in q.tolist()]]
        if self._truth:
            known = [true for window in windows for true in pair_with_truth(window.estimate, self._truth)[0]]
            columns["truth (Hz)"] = [[f"{true.frequency:.4f}" if true else "-" for true in known]]
        columns["track"] = [list(map(str, named["track"].astype(int).tolist()))]
        columns["valid"] = [[_VERDICTS[code] for code in named["reason"].astype(int).tolist()]]
        return columns

    def _layout(self, title: str, parts: list[list[str]]) -> tuple[str, str]:
        """A column's heading and its template."""
        widths = []
        for index, part in enumerate(parts):
            least = len(title) if len(parts) == 1 else (len(title) - 2) // 2
            widths.append(max(self._widths.get((title, index), least), max(map(len, part), default=0)))
            self._widths[title, index] = widths[-1]
        if len(parts) == 1:
            return title.rjust(widths[0]), f"%{widths[0]}s"
        return title.center(sum(widths) + 3), f"%{widths[0]}s ± %-{widths[1]}s"

    def _window_lines(self, windows: list[WindowReport]) -> list[str]:
        self._places = _time_places(windows[0].estimate.span)
        times = [f"{window.estimate.time:.{self._places}f}" for window in windows]
        time_heading, time_template = self._layout("time (s)", [times])
        columns = self._columns(windows)
        (verdicts,) = columns.pop("valid")
        headings, templates = zip(*(self._layout(*column) for column in columns.items()), strict=True)
        cells = zip(*(part for parts in columns.values() for part in parts), verdicts, strict=True)
        rows = list(map("  ".join([*templates, "%s"]).__mod__, cells))
        lines, at = [], 0
        if (header := "  ".join([time_heading, *headings, "valid"])) != self._header:
            lines.append(header)
            self._header = header
        for window, time in zip(windows, times, strict=True):
            found, start = window.estimate, time_template % time + "  "
            end = f"  [{printable(', '.join(found.flags))}]" if found.flags else ""
            own = rows[at : (at := at + len(found.table))] or ["no tones"]
            if self._truth:
                own += [
                    f"not found: {true.frequency:.4f} Hz" for true in pair_with_truth(found, self._truth)[1]
                ]
            lines.append(start + f"{end}\n{start}".join(own) + end)
        return lines

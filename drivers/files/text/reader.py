"""Open a text export: parse it once into a temporary file, then settle its rate and its gaps."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from typing import IO

import numpy as np

from subnyq.config.errors import InputError
from subnyq.drivers.files.contents import (
    MAX_STRETCHES,
    Channel,
    Contents,
    Stretch,
    Wanted,
    Warn,
    point_out_times,
    select,
)
from subnyq.drivers.files.text.header import is_time_name
from subnyq.drivers.files.text.layout import HEAD_LINES, Column, Layout, find_layout
from subnyq.drivers.files.text.lines import read_lines
from subnyq.drivers.files.text.roles import find_roles
from subnyq.drivers.files.text.rows import RowParser
from subnyq.drivers.files.text.units import conversion, seconds_in
from subnyq.drivers.files.timing import Floats, Rounding, Stamps, find_grid

_HEAD_CHARACTERS = 1 << 20
_BYTES_IN_MEMORY = 1 << 21
_VALUES_A_READ = 1 << 18
# SCPI instruments write 9.9e37 for a value beyond the range.
_OVERRANGE = 9e37


class _Table:
    """Parsed rows: the line's number, the time if there is one, then the channels."""

    def __init__(self, file: IO[bytes], width: int) -> None:
        self._file, self._width = file, width
        self.count = 0
        self.paired = False
        """Whether a sample is the middle of two rows."""

    def append(self, rows: Floats) -> None:
        self._file.write(rows.tobytes())
        self.count += len(rows)

    def read(self, low: int, high: int) -> Floats:
        each = 1 + self.paired
        self._file.seek(8 * self._width * each * low)
        rows = np.frombuffer(self._file.read(8 * self._width * each * (high - low)))
        rows = np.where(np.abs(rows) < _OVERRANGE, rows, np.nan).reshape(-1, each, self._width)
        return np.asarray(rows.mean(axis=1) if self.paired else rows[:, 0])

    def pieces(self, low: int, high: int) -> Iterator[tuple[int, Floats]]:
        step = 2 * max(1, _VALUES_A_READ // (2 * self._width))
        for first in range(low, high, step):
            yield first, self.read(first, min(first + step, high))

    def stamps(self, exact: bool) -> Stamps:
        def times(low: int, high: int) -> Floats:
            return np.concatenate([rows[:, 1] for _, rows in self.pieces(low, high)])

        return Stamps(self.count, times, lambda row: f"line {self.read(row, row + 1)[0, 0]:.0f}", exact)


def open_text(file: IO[bytes], wanted: Wanted, rate: float | None, warn: Warn, stack: ExitStack) -> Contents:
    batches = read_lines(file)
    head, enough = _read_head(batches)
    layout = find_layout(head[:enough], warn)
    roles = find_roles(layout)
    chosen = select(roles.channels, wanted, warn)
    roles = roles.for_channels(chosen)
    axis = [column] if (column := roles.time or roles.index) else []
    columns = [*axis, *(roles.values[k] for k in chosen)]
    table = _Table(stack.enter_context(tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)), 1 + len(columns))  # noqa: SIM115
    for rows in RowParser(layout, columns, bool(axis), warn).parse(chain([head], batches)):
        table.append(rows)
    if table.count < (declared := layout.settings.count() or 0):
        warn(f"its header promises {declared} rows of samples, but it holds {table.count}")

    if "ENV" in layout.settings.listed(r"(?:point|pt) ?(?:format|fmt)", 1):
        warn("its rows are minima and maxima by turns, which adds false tones: capture in sample mode")

    stated = _stated_rate(layout, needed=not (rate or roles.time))
    stretches = [Stretch(0, 0, table.count)]
    if roles.time:
        stated, stretches = _read_times(table, roles.time, layout, stated, rate, warn)
    elif roles.index:
        grid = find_grid(table.stamps(exact=True), None, False, warn)
        stated, stretches = stated and stated / round(grid.step, 6), grid.stretches
    values = slice(1 + len(axis), None)
    channels, factors = _in_one_unit([roles.channels[k] for k in chosen], warn)
    contents = Contents(
        channels,
        stated,
        _without_missing(table, values, stretches, warn),
        lambda position, count: table.read(position, position + count)[:, values].T * factors,
    )
    # A line of prose above untitled columns can give the times a channel's name.
    in_doubt = not (wanted or roles.time) and len(roles.values) > 1 and contents.stretches
    return point_out_times(contents, warn) if in_doubt else contents


def _in_one_unit(channels: list[Channel], warn: Warn) -> tuple[list[Channel], Floats]:
    """PicoScope gives each channel V or mV by its range, but branches, and I and Q, must share a scale."""
    first, converted, factors = channels[0], [], np.ones((len(channels), 1))
    for row, channel in enumerate(channels):
        if (factor := conversion(channel.unit, first.unit)) not in (None, 1):
            warn(f"reading {channel.name} in {first.unit}, as {first.name} is, and not in {channel.unit}")
            factors[row] = factor
        converted.append(channel._replace(unit=first.unit) if factor else channel)
    return converted, factors


def _read_head(batches: Iterator[list[str]]) -> tuple[list[str], int]:
    """Whole batches, and how many of their lines to judge the layout by."""
    head: list[str] = []
    counted = size = 0
    for lines in batches:
        head += lines
        for at, line in enumerate(lines, len(head) - len(lines) + 1):
            # A segmented capture lists each of its thousands of segments behind a #.
            counted, size = counted + (not line.startswith("#")), size + len(line) + 16
            if counted == HEAD_LINES or size > _HEAD_CHARACTERS:
                return head, at
    return head, len(head)


def _stated_rate(layout: Layout, needed: bool) -> float | None:
    rates = layout.settings.rates()
    if not rates or math.isclose(min(rates), max(rates), rel_tol=1e-3):
        # Of a rate and an interval, the one that had to be rounded has more digits.
        return min(
            rates, key=lambda rate: min(len(f"{x:.9g}".strip("0.")) for x in (rate, 1 / rate)), default=None
        )
    if needed:
        raise InputError(f"its header implies both {min(rates):g} Hz and {max(rates):g} Hz: give --rate")
    return None


def _read_times(
    table: _Table, column: Column, layout: Layout, stated: float | None, given: float | None, warn: Warn
) -> tuple[float | None, list[Stretch]]:
    # Stamps that all end in a zero were printed with digits to spare.
    mantissas = [cell.lower().partition("e")[0] for cell in column.cells if cell]
    exact = all(text.endswith("0") and ("." in text or "," in text) for text in mantissas)
    if _is_paired(table):
        warn("each time has two rows, a minimum and a maximum: reading their middle")
        table.paired, table.count, stated = True, table.count // 2, None
    seconds = seconds_in(column.title.unit)
    expected = given or stated
    grid = find_grid(table.stamps(exact), expected and 1 / (expected * (seconds or 1)), bool(given), warn)
    seconds = seconds or _implied_seconds(column, layout, grid.step, stated, given, warn)
    if seconds is None:
        return None, grid.stretches
    rate = grid.rate(seconds, expected)
    if stated and not math.isclose(stated, rate, rel_tol=1e-3):
        warn(f"its header states {stated:.10g} Hz, but its times step at {rate:.10g} Hz: going by the times")
    return rate, grid.stretches


def _implied_seconds(
    column: Column, layout: Layout, step: float, stated: float | None, given: float | None, warn: Warn
) -> float | None:
    """The unit of times whose title has none that is known. None leaves the rate to the user."""
    for seconds in (1.0, 1e-3, 1e-6, 1e-9, 1e-12):
        if stated and math.isclose(step * seconds * stated, 1, rel_tol=0.01):
            return seconds
    if given:
        return None
    name, unit, label = column.title
    if not unit and (from_header := seconds_in(layout.settings.time_unit())):
        return from_header
    unit = unit or layout.settings.stray_time_unit()
    # Whole numbers are as likely to be milliseconds or a count.
    whole = all(value.is_integer() for value in column.values if math.isfinite(value))
    if unit or whole or (name and not is_time_name(name)):
        raise InputError(
            f"it does not state its sample rate, and the unit of column {column.position + 1}"
            f"{f' ({unit or label!r:.40})' if unit or label else ''} is not known: give --rate, or title "
            "that column such as 'Time (ms)'"
        )
    warn("its times have no unit: taking them as seconds")
    return 1.0


def _is_paired(table: _Table) -> bool:
    """Whether every time comes twice, as a scope saves the envelope of each interval."""
    rises = falls = False
    for first, rows in table.pieces(0, table.count - table.count % 2):
        if (single := np.flatnonzero(rows[::2, 1] != rows[1::2, 1])).size:
            if first + single[0] >= 8 and not _is_coarse(table):
                raise InputError(
                    f"each time has two rows, until one is missing at line {rows[2 * single[0], 0]:.0f}: "
                    "remove that line too"
                )
            return False
        rises |= bool(np.any(rows[::2, 2:] < rows[1::2, 2:]))
        falls |= bool(np.any(rows[::2, 2:] > rows[1::2, 2:]))
    # Values in no order may be successive samples, whose times were rounded alike.
    return table.count >= 4 and not (rises and falls and _is_coarse(table))


def _is_coarse(table: _Table) -> bool:
    rounding = Rounding(table.stamps(exact=False))
    return bool(rounding.coarsest >= 0.9 * rounding.least_step)


def _without_missing(table: _Table, values: slice, stretches: list[Stretch], warn: Warn) -> list[Stretch]:
    """Break the stretches where a value is missing. At the file's ends, that only shortens it."""
    kept: list[Stretch] = []
    cause, counted = "", True
    for stretch in stretches:
        cause, counted = cause or stretch.cause, counted and stretch.counted
        for first, rows in table.pieces(stretch.position, stretch.position + stretch.length):
            present = np.isfinite(rows[:, values]).all(axis=1)
            edges = np.flatnonzero(np.diff(present, prepend=False, append=False)) + first
            for low, high in edges.reshape(-1, 2).tolist():
                if kept and not cause and low == kept[-1].position + kept[-1].length:
                    kept[-1] = kept[-1]._replace(length=high - kept[-1].position)
                else:
                    tick = stretch.tick + low - stretch.position
                    kept.append(Stretch(low, tick, high - low, cause or "missing values", counted))
                cause, counted = "", True
            if len(kept) > MAX_STRETCHES:
                raise InputError(
                    f"values are missing in over {MAX_STRETCHES} places: choose another --channel"
                )
    if kept and (outside := kept[0].position + table.count - kept[-1].position - kept[-1].length):
        warn(f"left out {outside} row(s) without a value at its start or end")
    return kept

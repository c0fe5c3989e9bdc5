"""Tell the column of times, or of sample numbers, from the channels."""

import re
from dataclasses import dataclass

import numpy as np

from subnyq.config.errors import InputError
from subnyq.drivers.files.contents import Channel
from subnyq.drivers.files.text.header import is_index_name, is_time_name
from subnyq.drivers.files.text.layout import Column, Layout
from subnyq.drivers.files.text.units import hertz_in, seconds_in, symbol


@dataclass(frozen=True)
class Roles:
    time: Column | None
    index: Column | None
    values: list[Column]
    channels: list[Channel]


def find_roles(layout: Layout) -> Roles:
    columns = layout.columns
    time = index = None
    values = []
    for at, column in enumerate(columns):
        name, unit, label = column.title
        leads = not values and at < len(columns) - 1
        named_time = is_time_name(name) and (name.casefold() != "x" or _rises(column))
        if seconds_in(unit) and (_rises(column) or (leads and time is None)):
            time = time or column
        elif leads and time is None and (hertz_in(unit) or re.match("freq", name, re.I)) and _rises(column):
            raise InputError(f"it holds a spectrum, against {unit or name}: export the waveform itself")
        elif (is_index_name(name) or is_index_name(unit)) and _rises(column) and _is_whole(column):
            index = index or column
        elif named_time and (_rises(column) or (leads and time is None)):
            time = time or column
        elif leads and not unit and time is None and _rises(column):
            # Without a name, only the values can tell.
            counts = index is None and _is_whole(column) and np.median(np.diff(_numbers(column))) == 1
            index, time = (column, None) if counts else (index, column)
        elif time is None or label or column.cells != time.cells:
            values.append(column)
    if not values:
        raise InputError("it holds times but no samples: export at least one channel")
    return Roles(time, index, values, _channels(layout, values))


def _numbers(column: Column) -> np.ndarray:
    values = np.array(column.values)
    return values[np.abs(values) < 1e30]


def _is_whole(column: Column) -> bool:
    values = _numbers(column)
    return bool(np.all(values == np.rint(values)))


def _rises(column: Column) -> bool:
    """Whether it climbs as a clock does, even one with coarse digits or a few faults."""
    steps = np.diff(_numbers(column))
    falls, climbs = np.count_nonzero(steps < 0), np.count_nonzero(steps > 0)
    titled = is_time_name(column.title.name) or seconds_in(column.title.unit)
    return bool(climbs > 0 and falls <= climbs // 20 and (titled or climbs >= len(steps) / 25))


def _channels(layout: Layout, values: list[Column]) -> list[Channel]:
    """Where the columns have no titles, the settings may name them."""
    names = layout.settings.listed(r"source|trace ?name", len(values))
    units = layout.settings.listed(r"vertical units?|[yv] ?units?", len(values))
    return [
        Channel(column.title.name or name or str(k), symbol(column.title.unit) or unit, column.title.label)
        for k, (column, name, unit) in enumerate(zip(values, names, units, strict=True))
    ]

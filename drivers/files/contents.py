"""What every file reader provides: named channels, and samples by position."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from subnyq.config.errors import InputError

MAX_CHANNELS = 4096
MAX_STRETCHES = 100_000

Warn = Callable[[str], None]
Wanted = Sequence[str | int] | None


class Channel(NamedTuple):
    name: str
    unit: str = ""
    label: str = ""
    """The name as the file spells it, unit included."""


class Stretch(NamedTuple):
    """Samples that follow each other without a break."""

    position: int
    """Of the first sample among those stored."""
    tick: int
    """Of the first sample in time, with lost samples counted."""
    length: int
    cause: str = ""
    """Of the break before it."""
    counted: bool = True
    """Whether the ticks tell how many samples that break lost."""
    centre: float = 0.0


@dataclass
class Contents:
    """An open file, with its channels already selected."""

    channels: list[Channel]
    rate: float | None
    stretches: list[Stretch]
    read: Callable[[int, int], NDArray[Any]]
    """(position, count) -> a (channels, count) array of floats. Only a pipe may return fewer."""
    full_scale: float | None = None
    is_pipe: bool = False
    """If so, the stretch's length is only an upper bound."""


def numbered(count: int) -> list[Channel]:
    if not 1 <= count <= MAX_CHANNELS:
        raise InputError(f"it claims {count} channels: from 1 to {MAX_CHANNELS} can be read")
    return [Channel(str(index)) for index in range(count)]


def point_out_times(contents: Contents, warn: Warn) -> Contents:
    """For the default channel, where the columns have no names to tell a time axis by."""
    count = min(contents.stretches[0].length, 64)
    if count > 2:
        with np.errstate(all="ignore"):
            steps = np.diff(contents.read(0, count)[0].real)
            if steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.05, atol=0):
                warn(
                    f"channel {contents.channels[0].name} rises evenly, so it looks like time: give --channel"
                )
    return contents


def select(channels: Sequence[Channel], wanted: Wanted, warn: Warn) -> list[int]:
    """The positions of the wanted channels."""
    wanted = wanted or [0]
    choices, names = [str(choice).strip() for choice in wanted], [channel.name for channel in channels]
    # Keysight names its channels 1 to 4. Numbers are indices, unless they are text or one is too high.
    all_named = all(names.count(choice) == 1 for choice in choices)
    if all_named and any(isinstance(choice, str) or choice >= len(names) for choice in wanted):
        rows = [names.index(choice) for choice in choices]
    else:
        rows = [_find(channels, choice) for choice in choices]
        for choice, row in zip(choices, rows, strict=True):
            if all_named and (named := names.index(choice)) != row:
                warn(
                    f"--channel {choice} is an index from 0; the channel named {choice} is --channel {named}"
                )
    if len(set(rows)) < len(rows):
        raise InputError(
            f"--channel {','.join(choices)} selects a channel twice: give each index, from 0, once"
        )
    return rows


def _find(channels: Sequence[Channel], choice: str) -> int:
    if choice.isdecimal() and int(choice) < len(channels):
        return int(choice)
    named = [k for k, channel in enumerate(channels) if choice in (channel.name, channel.label)]
    named = named or [k for k, channel in enumerate(channels) if _answers_to(channel, choice)]
    if len(named) == 1:
        return named[0]
    if named:
        raise InputError(f"{len(named)} channels are named {choice!r}: give an index, one of {named[:8]}")
    listed = [str(k) if c.name == str(k) else f"{k} ({c.name!r:.40})" for k, c in enumerate(channels[:12])]
    more = " and so on" if len(channels) > len(listed) else ""
    raise InputError(f"there is no channel {choice!r}: give --channel {' or '.join(listed)}{more}")


def _answers_to(channel: Channel, choice: str) -> bool:
    spellings = (channel.name, channel.label, channel.name.removesuffix(channel.unit))
    return bool(choice) and choice.casefold() in map(str.casefold, spellings)

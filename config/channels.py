"""The words that stand for many channels: ``all``, and a range such as ``0-15``."""

import re
from collections.abc import Container, Iterable, Sequence

from subnyq.config.errors import InputError

MAX_CHANNELS = 4096
ALL = "all"

_MOST_NAMED = 16
_RANGE = re.compile(r"(\d{1,9}) ?- ?(\d{1,9})", re.ASCII)


def in_words(names: Sequence[str]) -> str:
    if len(names) > _MOST_NAMED:
        return f"{len(names)} channels, from {names[0]} to {names[-1]}"
    return f"channel{'s' * (len(names) > 1)} {', '.join(names)}"


def means_many(choice: str | int) -> bool:
    return isinstance(choice, str) and (choice == ALL or bool(_RANGE.fullmatch(choice)))


def expand_ranges(choices: Iterable[str | int], names: Container[str] = ()) -> list[str | int]:
    """Each range as its indices, both ends included, unless it is one of the channels' `names`."""
    expanded: list[str | int] = []
    for choice in choices:
        if not (isinstance(choice, str) and choice not in names and (ends := _RANGE.fullmatch(choice))):
            expanded.append(choice)
            continue
        low, high = map(int, ends.groups())
        if low > high:
            raise InputError(f"--channel {choice} runs backwards: give {high}-{low}")
        if len(expanded) + high - low >= MAX_CHANNELS:
            raise InputError(f"--channel {choice} is over the limit of {MAX_CHANNELS} channels: give fewer")
        expanded += range(low, high + 1)
    return expanded

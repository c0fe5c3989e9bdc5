"""SigMF recordings, as a pair of files or an archive."""

import json
import math
import re
import tarfile
from collections.abc import Collection
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from subnyq.config.errors import InputError
from subnyq.drivers.files.binary import Frames, file_size, parse_sample_type
from subnyq.drivers.files.contents import Contents, Stretch, Wanted, Warn, numbered, select
from subnyq.drivers.files.unpacking import COMPRESSED_SUFFIXES, ZIP_MARK, expand, extract, zip_members

META, DATA, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf"
_COMPRESSED = tuple(ARCHIVE + suffix for suffix in COMPRESSED_SUFFIXES)
MAX_META_BYTES = 256 << 20

Fields = dict[str, Any]


@dataclass(frozen=True)
class Dataset:
    fields: Fields
    captures: list[Fields]
    frames: Frames
    size: int
    """In bytes."""


def field(fields: Fields, key: str, default: Any, kind: type = int) -> Any:
    """A value of the right kind. Whole numbers are counts, so never negative."""
    value = fields.get(key)
    if value is None:
        return default
    if kind in (int, float) and type(value) in (int, float) and abs(value) < 2**63:
        if kind is float or (value >= 0 and value == int(value)):
            return kind(value)
    elif type(value) is kind and kind not in (int, float):
        return value
    raise InputError(f"its metadata has {key} = {value!r:.40}, which SigMF does not allow: correct it")


def pair_of(path: Path) -> tuple[Path, Path]:
    """The metadata's and the samples' paths, from either or from their common stem."""
    stem = path.with_suffix("") if path.suffix in (META, DATA, ARCHIVE) else path
    return Path(f"{stem}{META}"), Path(f"{stem}{DATA}")


def is_sigmf(path: Path) -> bool:
    return path.name.endswith((META, DATA, ARCHIVE, *_COMPRESSED)) or (
        not path.exists() and pair_of(path)[0].exists()
    )


def load(path: Path, warn: Warn, stack: ExitStack) -> Dataset:
    meta_path, data_path = pair_of(path)
    if path.name.endswith((ARCHIVE, *_COMPRESSED)) and (path.exists() or not meta_path.exists()):
        archive = expand(stack.enter_context(path.open("rb")), warn, stack)
        text, data, offset, size = _unzip(archive, stack) if archive.read(4) == ZIP_MARK else _untar(archive)
        fields, captures = _parse(text, warn)
    else:
        with meta_path.open("rb") as meta:
            fields, captures = _parse(meta.read(_checked(file_size(meta))), warn)
        named = Path(field(fields, "core:dataset", data_path.name, str)).name
        data = stack.enter_context((meta_path.parent / named).open("rb"))
        offset, size = 0, file_size(data)
    sample = parse_sample_type(field(fields, "core:datatype", "", str))
    width = len(numbered(field(fields, "core:num_channels", 1)))
    size -= field(fields, "core:trailing_bytes", 0)
    return Dataset(fields, captures, Frames(data, sample, width, offset), size)


def _checked(size: int) -> int:
    if size > MAX_META_BYTES:
        raise InputError(f"its metadata is over the limit of {MAX_META_BYTES >> 20} MiB: split the recording")
    return size


def _untar(file: IO[bytes]) -> tuple[bytes, IO[bytes], int, int]:
    """The metadata, and the samples' file, offset and size."""
    file.seek(0)
    try:
        with tarfile.open(fileobj=file, mode="r:") as archive:
            members = {each.name: each for each in archive if each.isfile() and not each.issparse()}
    except tarfile.TarError as error:
        raise InputError("this is not a whole SigMF archive: unpack it with tar") from error
    meta, data = (members[name] for name in _only_pair(members))
    file.seek(meta.offset_data)
    return file.read(_checked(meta.size)), file, data.offset_data, data.size


def _unzip(file: IO[bytes], stack: ExitStack) -> tuple[bytes, IO[bytes], int, int]:
    sizes = zip_members(file)
    meta, data = _only_pair(sizes)
    _checked(sizes[meta])
    return extract(file, meta, stack).read(), extract(file, data, stack), 0, sizes[data]


def _only_pair(names: Collection[str]) -> tuple[str, str]:
    # macOS adds a hidden twin of each file.
    metas = [name for name in names if name.endswith(META) and not Path(name).name.startswith("._")]
    if len(metas) != 1 or (data := metas[0].removesuffix(META) + DATA) not in names:
        raise InputError("this archive does not hold just one recording: unpack it and name one")
    return metas[0], data


def _parse(text: bytes, warn: Warn) -> tuple[Fields, list[Fields]]:
    try:
        meta = json.loads(text)
    except (ValueError, RecursionError) as error:
        meta = _mend(text)
        if meta is None:
            raise InputError(f"its metadata is not valid JSON ({error}): correct it") from error
        # Where the torn line still tells where its capture began, the one before ends there.
        if torn := re.search(rb'\n,\{"core:sample_start": (\d{1,18}),[^\n]*$(?!\n)', text):
            meta["captures"].append({"core:sample_start": int(torn[1])})
        warn(
            "its metadata was cut short: " + ("reading that far" if torn else "its last gaps may be missing")
        )
    if not isinstance(meta, dict) or "core:datatype" not in field(meta, "global", {}, dict):
        raise InputError("its metadata has no core:datatype under 'global': add it")
    captures = field(meta, "captures", [], list)
    if not all(isinstance(capture, dict) for capture in captures):
        raise InputError("its metadata lists a capture that is not an object: correct it")
    return meta["global"], captures


def _mend(text: bytes) -> Any:
    """The recorder ends its file with a capture a line, so a torn write spoils only the last."""
    for whole in (text.rpartition(b"}\n")[0] + b"}", text.partition(b"[\n")[0] + b"["):
        with suppress(ValueError, RecursionError):
            meta = json.loads(whole + b"]}")
            if b'"subnyq:version"' in whole and isinstance(meta.get("captures"), list):
                return meta
    return None


def open_sigmf(dataset: Dataset, wanted: Wanted, warn: Warn) -> Contents:
    """Another program's recording. A jump in a capture's index or time, or a new frequency, is a break."""
    frames = dataset.frames
    rate = field(dataset.fields, "core:sample_rate", None, float)
    captures = dataset.captures or [{}]
    starts = [field(capture, "core:sample_start", 0) for capture in captures]
    if starts != sorted(starts):
        raise InputError("its captures are not in the order of their core:sample_start: sort them")
    offset = field(dataset.fields, "core:offset", 0)
    starts = [start - offset for start in starts] if starts[0] >= offset else starts
    headers = np.cumsum([float(field(capture, "core:header_bytes", 0)) for capture in captures])
    count, rest = divmod(max(0, dataset.size - int(headers[-1])), frames.size)
    if rest or starts[-1] > count:
        warn(f"the recording was cut short: reading the {count} samples that it holds")
    if not frames.sample.paired and any(capture.get("core:frequency") for capture in captures):
        warn("its samples are real, so core:frequency is not added to the frequencies")

    stretches: list[Stretch] = []
    clock = _Clock(rate, _first_lead(captures, starts, offset))
    for capture, start, end in zip(captures, starts, [*starts[1:], count], strict=True):
        last = stretches[-1] if stretches else Stretch(start, start, 0)
        tick = last.tick + start - last.position
        lost, counted = clock.jump(capture, tick)
        centre = field(capture, "core:frequency", last.centre, float) if frames.sample.paired else 0.0
        length = max(0, min(end, count) - start)
        if stretches and not lost and counted and centre == last.centre:
            stretches[-1] = last._replace(length=last.length + length)
        else:
            cause = "missing samples" if centre == last.centre else "retuned"
            on_grid = counted and centre == last.centre and (last.length > 0 or last.on_grid)
            stretches.append(Stretch(start, tick + lost, length, cause, counted, centre, on_grid))

    channels = numbered(frames.width)
    rows = select(channels, wanted, warn)
    headed = [k for k, capture in enumerate(captures) if k == 0 or capture.get("core:header_bytes")]
    edges = np.array([*(starts[k] for k in headed), max(count, starts[-1])])

    def read(position: int, count: int) -> NDArray[Any]:
        parts = []
        while count:
            part = int(np.searchsorted(edges, position, side="right")) - 1
            size = min(count, int(edges[part + 1]) - position)
            after_header = replace(frames, offset=frames.offset + int(headers[headed[part]]))
            parts.append(after_header.read(position, size, rows))
            position, count = position + size, count - size
        return np.concatenate(parts, axis=1)

    started = date_of(captures[0], starts[0] / rate if rate else 0.0)
    return Contents(
        [channels[row] for row in rows], rate, stretches, read, frames.sample.full_scale, started=started
    )


def _first_lead(captures: list[Fields], starts: list[int], offset: int) -> int:
    """How far the counter starts ahead of the samples stored."""
    if (first := field(captures[0], "core:global_index", None)) is not None:
        return int(first - starts[0])
    # It counts from the offset, as SigMF's indices should, unless a later value is too low for that.
    later = (
        field(each, "core:global_index", math.inf) - start
        for each, start in zip(captures, starts, strict=True)
    )
    return offset if min(later) >= offset else 0


class _Clock:
    """Compares each capture's sample counter, or else its time stamp, with the samples stored before it."""

    def __init__(self, rate: float | None, lead: int) -> None:
        self._rate, self._lead = rate, lead
        self._stamp: tuple[datetime, float, int] | None = None

    def jump(self, capture: Fields, tick: int) -> tuple[int, bool]:
        """How many samples were lost before this capture, and whether that count is exact."""
        index = field(capture, "core:global_index", None)
        stamp = _parse_stamp(field(capture, "core:datetime", "", str))
        lost, counted = 0, True
        if index is not None:
            lost = index - tick - self._lead
            counted = lost >= 0
        elif stamp and self._stamp and self._rate:
            moment, resolution, then = self._stamp
            ahead = (stamp[0] - moment).total_seconds() * self._rate - (tick - then)
            if abs(ahead) > 0.5 + min(resolution, stamp[1]) * self._rate:
                lost, counted = round(ahead), False
        lost = max(lost, 0)
        if index is not None:
            self._lead = index - tick - lost
        if stamp:
            self._stamp = (*stamp, tick + lost)
        return lost, counted


def date_of(capture: Fields, before: float) -> datetime | None:
    """The date so many seconds before a capture, if it has one."""
    stamp = _parse_stamp(field(capture, "core:datetime", "", str))
    try:
        return stamp[0] - timedelta(seconds=before) if stamp else None
    except OverflowError:
        return None


def _parse_stamp(text: str) -> tuple[datetime, float] | None:
    """The moment and its resolution in seconds. Whole seconds are taken as exact, to hide no gap."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    fraction = re.search(r"\.(\d+)", text)
    return moment.replace(tzinfo=moment.tzinfo or UTC), 10.0 ** -min(6, len(fraction[1]) if fraction else 6)

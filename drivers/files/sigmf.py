"""SigMF recordings, as a pair of files or an archive."""

import json
import re
import tarfile
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from subnyq.config.errors import InputError
from subnyq.drivers.files.binary import Frames, file_size, parse_sample_type
from subnyq.drivers.files.contents import Contents, Stretch, Wanted, Warn, numbered, select

META, DATA, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf"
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
    return path.suffix in (META, DATA, ARCHIVE) or (not path.exists() and pair_of(path)[0].exists())


def load(path: Path, warn: Warn, stack: ExitStack) -> Dataset:
    meta_path, data_path = pair_of(path)
    if path.suffix == ARCHIVE and (path.exists() or not meta_path.exists()):
        data: IO[bytes] = stack.enter_context(path.open("rb"))
        text, offset, size = _look_inside(data)
        fields, captures = _parse(text, warn)
    else:
        with meta_path.open("rb") as meta:
            fields, captures = _parse(_read_meta(meta, file_size(meta)), warn)
        named = Path(field(fields, "core:dataset", data_path.name, str)).name
        data = stack.enter_context((meta_path.parent / named).open("rb"))
        offset, size = 0, file_size(data)
    sample = parse_sample_type(field(fields, "core:datatype", "", str))
    width = len(numbered(field(fields, "core:num_channels", 1)))
    size -= field(fields, "core:trailing_bytes", 0)
    return Dataset(fields, captures, Frames(data, sample, width, offset), size)


def _read_meta(file: IO[bytes], size: int) -> bytes:
    if size > MAX_META_BYTES:
        raise InputError(f"its metadata is over the limit of {MAX_META_BYTES >> 20} MiB: split the recording")
    return file.read(size)


def _look_inside(file: IO[bytes]) -> tuple[bytes, int, int]:
    try:
        with tarfile.open(fileobj=file, mode="r:") as archive:
            members = {Path(member.name).name: member for member in archive if member.isfile()}
    except tarfile.TarError as error:
        raise InputError("this is not a whole, uncompressed SigMF archive: unpack it with tar") from error
    # macOS adds a hidden twin of each file.
    metas = [name for name in members if name.endswith(META) and not name.startswith("._")]
    data = members.get(metas[0].removesuffix(META) + DATA) if len(metas) == 1 else None
    if data is None or data.issparse():
        raise InputError("this archive does not hold just one recording: unpack it with tar and name one")
    file.seek(members[metas[0]].offset_data)
    return _read_meta(file, members[metas[0]].size), data.offset_data, data.size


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
    clock = _Clock(rate)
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
            stretches.append(Stretch(start, tick + lost, length, cause, counted, centre))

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

    return Contents([channels[row] for row in rows], rate, stretches, read, frames.sample.full_scale)


class _Clock:
    """Compares each capture's sample counter, or else its time stamp, with the samples stored before it."""

    def __init__(self, rate: float | None) -> None:
        self._rate = rate
        self._lead: int | None = None
        self._stamp: tuple[datetime, float, int] | None = None

    def jump(self, capture: Fields, tick: int) -> tuple[int, bool]:
        """How many samples were lost before this capture, and whether that count is exact."""
        index = field(capture, "core:global_index", None)
        stamp = _parse_stamp(field(capture, "core:datetime", "", str))
        lost, counted = 0, True
        if self._lead is None:
            self._lead = 0 if index is None else index - tick
        elif index is not None:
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


def _parse_stamp(text: str) -> tuple[datetime, float] | None:
    """The moment and its resolution in seconds. Whole seconds are taken as exact, to hide no gap."""
    try:
        moment = datetime.fromisoformat(text).replace(tzinfo=None)
    except ValueError:
        return None
    fraction = re.search(r"\.(\d+)", text)
    return moment, 10.0 ** -min(6, len(fraction[1]) if fraction else 6)

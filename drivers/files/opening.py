"""Tell a file's format, by its content first and then by its name, and open it."""

import logging
import math
import sys
import tempfile
from contextlib import ExitStack
from io import FileIO
from pathlib import Path
from typing import IO

from subnyq.config.errors import InputError
from subnyq.drivers.files import sigmf
from subnyq.drivers.files.audio import open_audio, open_wav
from subnyq.drivers.files.binary import is_regular, is_sample_type, open_raw, parse_sample_type
from subnyq.drivers.files.contents import Contents, Wanted, Warn, point_out_times
from subnyq.drivers.files.matlab import open_matlab
from subnyq.drivers.files.npy import open_npy
from subnyq.drivers.files.recorded import RecordedSource
from subnyq.drivers.files.source import FileSource, check_span, naming
from subnyq.drivers.files.text.reader import open_text

log = logging.getLogger(__name__)

MAX_PIPED_BYTES = 4 << 30

_AUDIO_MARKS = (b"fLaC", b"OggS", b"caff", b".snd", b"riff.", b"FORM\0", b"ID3\x03", b"ID3\x04")
_AUDIO_SUFFIXES = ("wav", "flac", "mp3", "ogg", "opus", "aif", "aiff", "au", "caf", "w64")
_FOREIGN_MARKS = {
    b"PK\x03\x04": "a ZIP archive, such as .xlsx or .npz: unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: save the sheet as CSV",
    b"\x1f\x8b\x08": "compressed with gzip: unpack it first",
    b"\x89HDF": "an HDF5 file: export the samples as .npy or CSV",
    b"\x89PNG": "a picture: save the waveform itself, as CSV",
    b"TDSm": "a TDMS file: export the samples as CSV",
}


def open_file(
    path: str | Path,
    *,
    channels: Wanted = None,
    rate: float | None = None,
    start: float | None = None,
    duration: float | None = None,
    sample_type: str | None = None,
    iq: bool = False,
    warn: Warn = log.warning,
    fallback_rate: float | None = None,
    retuning: bool = False,
    spool: bool = False,
) -> FileSource | RecordedSource:
    """Open a span of a file, or of standard input for "-". The options are those of `read_file`.

    `fallback_rate` is for a file that states none, where `rate` overrides the file's own. A span in which the
    centre frequency changes is refused unless the caller follows it, with `retuning`. With `spool`, raw
    samples from a pipe are first copied to disk, so that their number is known.
    """
    name = "standard input" if str(path) == "-" else str(path)
    check_span(rate, start, duration)

    def tell(message: str) -> None:
        warn(f"{name}: {message}")

    source: FileSource | RecordedSource
    with naming(name), ExitStack() as stack:
        wanted = channels or ([0, 1] if iq else None)
        dataset = sigmf.load(Path(path), tell, stack) if sigmf.is_sigmf(Path(path)) else None
        if dataset and "subnyq:version" in dataset.fields:
            source = RecordedSource(name, dataset, tell, start, duration)
            if iq or rate not in (None, source.info.rate):
                raise InputError("a recording has its own rate and sample type: leave out --rate and --iq")
        else:
            if dataset:
                contents = sigmf.open_sigmf(dataset, wanted, tell)
            else:
                seconds = (start or 0) + (duration or math.inf)
                spooled = seconds * (rate or fallback_rate or 0) if spool else None
                contents = _open_contents(str(path), wanted, rate, sample_type, spooled, tell, stack)
            contents.rate = contents.rate or (None if rate else fallback_rate)
            source = FileSource(name, contents, tell, rate, start, duration, iq)
            retuned = [part for part in source.stretches if part.centre != source.info.centre_frequency]
            if retuned and not retuning:
                raise InputError(
                    f"its centre frequency changes at {retuned[0].tick / source.info.rate:g} s: use "
                    "`subnyq analyze`, or keep to one tuning with --start and --duration"
                )
        source.close = stack.pop_all().close
        return source


def _open_contents(
    path: str,
    wanted: Wanted,
    rate: float | None,
    sample_type: str | None,
    spooled: float | None,
    warn: Warn,
    stack: ExitStack,
) -> Contents:
    """`spooled` is how many raw samples of a pipe to copy to disk first."""
    suffix = Path(path).suffix.lower().removeprefix(".")
    sample_type = sample_type or (suffix if is_sample_type(suffix) else None)
    if Path(path).is_dir():
        raise InputError(f"it is a folder: name its files, such as {Path(path, '*.wav')}")
    # Unbuffered, so that a pipe hands over what it has.
    opened = FileIO(sys.stdin.fileno(), closefd=False) if path == "-" else FileIO(path)
    file: IO[bytes] = stack.enter_context(opened)
    if file.isatty():
        raise InputError("it is a terminal: pipe the samples in, or name a file")
    if sample_type and not is_regular(file):
        if spooled is not None and spooled > 0:
            size = parse_sample_type(sample_type).size
            file = _spool(file, b"", size * round(min(spooled + 1, MAX_PIPED_BYTES + 1)), stack)
        return open_raw(file, sample_type, wanted, warn)
    if not sample_type and (path == "-" or not is_regular(file)):
        file = _spool(file, _recognised_head(file), MAX_PIPED_BYTES + 1, stack)
    head = file.read(128)
    if not head:
        raise InputError("it is empty")
    if head[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and head[8:12] == b"WAVE":
        return open_wav(file, wanted, warn, stack)
    if head.startswith(b"\x93NUMPY"):
        contents = open_npy(file, wanted, warn)
        return contents if wanted else point_out_times(contents, warn)
    if sample_type:
        return open_raw(file, sample_type, wanted, warn)
    if head.startswith(_AUDIO_MARKS) or (suffix in _AUDIO_SUFFIXES and not head.isascii()):
        return open_audio(file, wanted, warn, stack)
    if suffix == "mat" or (head.startswith(b"MATLAB ") and head.endswith((b"IM", b"MI"))):
        contents = open_matlab(file, wanted, rate, warn)
        return contents if wanted else point_out_times(contents, warn)
    for mark, kind in _FOREIGN_MARKS.items():
        if head.startswith(mark):
            raise InputError(f"it is {kind}")
    return open_text(file, wanted, rate, warn, stack)


def _recognised_head(pipe: IO[bytes]) -> bytes:
    """The first bytes. Raw samples are refused at once, since those may never end."""
    head = b""
    while len(head) < 1024 and (more := pipe.read(1024)):
        head += more
    marks = (b"RIF", b"RF64", b"\x93NUMPY", b"MATLAB ", b"\xff\xfe", b"\xfe\xff", *_AUDIO_MARKS)
    printable = sum(byte in b"\t\r\n" or 32 <= byte < 127 for byte in head)
    if head and not head.startswith(marks) and (printable < 0.9 * len(head) or not set(head) & set(b"\r\n")):
        raise InputError("raw samples need their type and rate: give --sample-type (such as cu8) and --rate")
    return head


def _spool(pipe: IO[bytes], head: bytes, most: int, stack: ExitStack) -> IO[bytes]:
    copy = stack.enter_context(tempfile.NamedTemporaryFile())  # noqa: SIM115
    size = copy.write(head)
    while data := pipe.read(max(0, min(1 << 20, most - size))):
        size += copy.write(data)
        if size > MAX_PIPED_BYTES:
            raise InputError(
                f"it has not ended after {MAX_PIPED_BYTES >> 30} GiB: name a file, or for raw samples give "
                "--window or --duration"
            )
    copy.seek(0)
    return copy

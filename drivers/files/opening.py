"""Tell a file's format, by its content first and then by its name, and open it."""

import logging
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import IO

from subnyq.config.errors import InputError
from subnyq.drivers.files.audio import open_audio, open_wav
from subnyq.drivers.files.binary import is_regular, is_sample_type, open_raw
from subnyq.drivers.files.contents import Contents, Wanted, Warn
from subnyq.drivers.files.npy import open_npy
from subnyq.drivers.files.source import FileSource, check_span, naming

_AUDIO_MARKS = (b"fLaC", b"OggS", b"FORM", b"caff", b".snd", b"riff", b"ID3\x02", b"ID3\x03", b"ID3\x04")
_AUDIO_SUFFIXES = ("wav", "flac", "mp3", "ogg", "opus", "aif", "aiff", "au", "caf", "w64")
_FOREIGN_MARKS = {
    b"PK\x03\x04": "a ZIP archive, such as an Excel workbook: unpack it, or save the sheet as CSV",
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
    warn: Warn = logging.getLogger(__name__).warning,
    retuning: bool = False,
) -> FileSource:
    """Open a span of a file, or of standard input for "-". The options are those of `read_file`.

    A span in which the centre frequency changes is refused unless the caller follows it, with `retuning`.
    """
    name = "standard input" if str(path) == "-" else str(path)
    check_span(rate, start, duration)

    def tell(message: str) -> None:
        warn(f"{name}: {message}")

    with naming(name), ExitStack() as stack:
        wanted = channels or ([0, 1] if iq else None)
        # Unbuffered, so that a pipe hands over what it has.
        target = sys.stdin.fileno() if str(path) == "-" else path
        file = stack.enter_context(open(target, "rb", buffering=0, closefd=target is path))  # noqa: PTH123
        contents = _open_contents(file, Path(path), wanted, rate, sample_type, tell, stack)
        source = FileSource(name, contents, stack, tell, rate, start, duration, iq)
        retuned = [part for part in source.stretches if part.centre != source.info.centre_frequency]
        if retuned and not retuning:
            raise InputError(
                f"its centre frequency changes at {retuned[0].tick / source.info.rate:g} s: use "
                "`subnyq analyze`, or keep to one tuning with --start and --duration"
            )
        source.close = stack.pop_all().close
        return source


def _open_contents(
    file: IO[bytes],
    path: Path,
    wanted: Wanted,
    rate: float | None,
    sample_type: str | None,
    warn: Warn,
    stack: ExitStack,
) -> Contents:
    suffix = path.suffix.lower().removeprefix(".")
    head = file.read(128) if is_regular(file) else b""
    if head[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and head[8:12] == b"WAVE":
        return open_wav(file, wanted, warn, stack)
    if head.startswith(b"\x93NUMPY"):
        return open_npy(file, wanted, warn)
    if sample_type or is_sample_type(suffix):
        return open_raw(file, sample_type or suffix, wanted, warn)
    if head.startswith(_AUDIO_MARKS) or suffix in _AUDIO_SUFFIXES:
        return open_audio(file, wanted, warn, stack)
    raise InputError("its format is not known")

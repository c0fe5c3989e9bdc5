"""Copy what cannot be read in place to a temporary file, within a limit."""

import bz2
import gzip
import lzma
import os
import subprocess
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from io import BufferedIOBase
from pathlib import Path
from typing import IO, cast

from subnyq import system
from subnyq.config.errors import InputError
from subnyq.drivers.files.contents import Warn
from subnyq.system.children import Child

MAX_COPIED_BYTES = 4 << 30
MAX_CONVERTER_BYTES = 8 << 30
COMPRESSED_SUFFIXES = (".gz", ".xz", ".bz2", ".zip")
ZIP_MARK = b"PK\x03\x04"
COMPRESSORS = {
    b"\x1f\x8b\x08": gzip,
    b"\xfd7zXZ\0": lzma,
    **{b"BZh%d1AY" % level: bz2 for level in range(1, 10)},
}
_BYTES_A_READ = 1 << 20
# zipfile raises RuntimeError for a password and for an unknown method.
_DAMAGE = (OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, ValueError)


def check_expanded(size: int) -> None:
    if size > MAX_COPIED_BYTES:
        raise InputError(f"it expands to over the limit of {MAX_COPIED_BYTES >> 30} GiB: unpack it first")


def _scratch_file(stack: ExitStack) -> IO[bytes]:
    """Some readers open it again by its name, which Windows refuses for a NamedTemporaryFile."""
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="subnyq-", ignore_cleanup_errors=True))
    return stack.enter_context(Path(folder, "copy").open("w+b"))


def spool(pipe: IO[bytes], head: bytes, most: int, stack: ExitStack) -> IO[bytes]:
    """`head`, and what follows it up to `most` bytes in all."""
    copy = _scratch_file(stack)
    size = copy.write(head)
    while data := pipe.read(max(0, min(_BYTES_A_READ, most - size))):
        size += copy.write(data)
        if size > MAX_COPIED_BYTES:
            raise InputError(
                f"it has not ended after the limit of {MAX_COPIED_BYTES >> 30} GiB: name a file, or for raw "
                "samples give --window or --duration"
            )
    copy.seek(0)
    return copy


def expand(file: IO[bytes], warn: Warn, stack: ExitStack) -> IO[bytes]:
    """What a file compressed with gzip, xz or bzip2 holds. Any other file is returned as it is."""
    head = file.read(8)
    file.seek(0)
    module = next((module for mark, module in COMPRESSORS.items() if head.startswith(mark)), None)
    if module is None:
        return file
    # Measured first, so that a file over the limit never reaches the disk.
    size = 0
    with _unpacking(f"{module.__name__} file"), module.open(file) as packed:
        try:
            while data := cast(BufferedIOBase, packed).read1(_BYTES_A_READ):
                check_expanded(size := size + len(data))
        except EOFError:
            warn("the file was cut short: reading what it holds")
    file.seek(0)
    copy = _scratch_file(stack)
    with module.open(file) as packed:
        while copy.tell() < size:
            copy.write(packed.read1(min(_BYTES_A_READ, size - copy.tell())))
    copy.seek(0)
    return copy


def zip_members(file: IO[bytes]) -> dict[str, int]:
    """The name and the size of each file in a ZIP archive, but for the hidden twins that macOS adds."""
    with _unpacking(), zipfile.ZipFile(file) as archive:
        members = [each for each in archive.infolist() if not each.is_dir()]
    check_expanded(sum(each.file_size for each in members))
    return {
        each.filename: each.file_size for each in members if not Path(each.filename).name.startswith("._")
    }


def extract(file: IO[bytes], name: str, stack: ExitStack) -> IO[bytes]:
    """One of the `zip_members`."""
    with _unpacking(), zipfile.ZipFile(file) as archive, archive.open(name) as member:
        return spool(member, b"", MAX_COPIED_BYTES, stack)


@contextmanager
def _unpacking(kind: str = "ZIP archive") -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (*_DAMAGE, EOFError) as error:
        raise InputError(
            f"this {kind} cannot be unpacked ({error!s:.100}): unpack it yourself, or copy it again"
        ) from error


@contextmanager
def convert_apart(
    script: str, kind: str, file: IO[bytes], argument: str, warn: Warn | None = None
) -> Iterator[IO[bytes]]:
    """The output of a script in `native`, whose library may crash on a bad file or exhaust the memory."""
    command = ("-W", "ignore", str(Path(__file__).with_name("native") / script), argument)
    settings = {"OPENBLAS_NUM_THREADS": "1", "PYTHONIOENCODING": "utf-8"}
    os.lseek(file.fileno(), 0, os.SEEK_SET)
    with tempfile.TemporaryFile() as output:
        converter = Child(*command, environment=settings, stdin=file, stdout=output, stderr=subprocess.PIPE)
        with converter.process as child:
            try:
                system.limit_memory(child, MAX_CONVERTER_BYTES)
                said = child.communicate()[1].decode(errors="replace").splitlines()[-1:]
            finally:
                converter.kill()
        if child.returncode == 1 and said and "MemoryError" not in said[0]:
            raise InputError(said[0])
        if child.returncode:
            raise InputError(
                f"it is a damaged {kind}, or needs over the limit of {MAX_CONVERTER_BYTES >> 30} GiB of "
                "memory: save the samples again, by themselves"
            )
        if warn and said:
            warn(said[0])
        output.seek(0)
        yield output

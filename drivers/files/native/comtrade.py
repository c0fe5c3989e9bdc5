"""COMTRADE fault records: a .cfg file with its .dat, or one .cff."""

import re
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any

import numpy as np

from subnyq.config.errors import InputError, require_extra
from subnyq.drivers.files.contents import Contents, check_values, without_missing
from subnyq.drivers.files.native.variables import Variable, damaged, open_variables
from subnyq.drivers.files.request import Request

# The second line of the configuration counts the channels: in all, analogue and digital.
_COUNTS = re.compile(rb"[^\n]*\n(?:[^\n]*\n)? *\d{1,4} *, *\d{1,4} *A *, *\d{1,4} *D\s", re.IGNORECASE)
_OFFSET = re.compile(r"([+-]?)(1?\d)(?:h([0-5]\d))?")
_MOST_CONFIGURATION = 1 << 22


def find_configuration(path: Path) -> Path | None:
    """The .cfg or .cff file of the record that `path` is part of, if it is part of one."""
    if path.suffix.lower() == ".dat":
        path = path.with_suffix(".CFG" if path.suffix.isupper() else ".cfg")
    if path.suffix.lower() not in (".cfg", ".cff") or not path.is_file():
        return None
    with path.open("rb") as file:
        return path if _COUNTS.match(re.sub(rb"\r+\n?", b"\n", file.read(1024))) else None


def open_comtrade(path: Path, request: Request) -> Contents:
    comtrade = require_extra("comtrade", "formats", "a COMTRADE record")
    options = {"use_numpy_arrays": True, "use_double_precision": True, "ignore_warnings": True}
    with damaged("COMTRADE record"):
        check_values(_declared_values(comtrade, path), "a COMTRADE record")
        try:
            record = comtrade.load(str(path), **options)
        except UnicodeDecodeError:
            record = comtrade.load(str(path), encoding="latin-1", **options)
    # The library leaves zeros where the samples end early.
    count = 1 + int(np.flatnonzero(record.time).max(initial=0))
    if count < 2:
        raise InputError("its .dat file holds fewer than two samples: copy it again")
    if count < record.total_samples:
        request.warn(f"the recording was cut short: reading {count} of its {record.total_samples} samples")
    variables = [Variable.of(("time",), record.time[:count], "s")]
    if len(rates := {rate for rate, _ in record.cfg.sample_rates}) == 1 and not record.cfg.timestamp_critical:
        variables.append(Variable.of(("sample rate",), rates.pop()))
    for channel, values in zip(record.cfg.analog_channels, record.analog, strict=True):
        variables.append(Variable.of((channel.name or str(channel.n),), values[:count], channel.uu))
    contents = open_variables(variables, "", request)
    contents.stretches, contents.started = without_missing(contents, request.warn), _start(record)
    return contents


def _declared_values(comtrade: Any, path: Path) -> int:
    """From the configuration alone, since the library reads the samples whole."""
    with path.open(encoding="latin-1") as file:
        text = file.read(_MOST_CONFIGURATION)
    configuration = comtrade.Cfg(ignore_warnings=True)
    # In a .cff file, a line of dashes begins each part.
    configuration.read(re.split(r"(?im)^--- ?file type.*\n", text)[text.startswith("---")])
    return int(configuration.sample_rates[-1][1] * max(configuration.channels_count, 1))


def _start(record: Any) -> datetime | None:
    start: datetime = record.start_timestamp
    if start.year < 1900:  # left out, or given with two digits
        return None
    if offset := _OFFSET.fullmatch(str(getattr(record.cfg, "_time_code", None) or "")):
        east = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return start.replace(tzinfo=timezone(-east if offset[1] == "-" else east))
    return start

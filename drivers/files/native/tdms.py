"""National Instruments' TDMS files, read piece by piece."""

import logging
from dataclasses import replace
from datetime import UTC
from functools import partial
from typing import IO, Any

import numpy as np

from subnyq.config.errors import require_extra
from subnyq.drivers.files.contents import Contents
from subnyq.drivers.files.native.variables import Variable, damaged, open_variables
from subnyq.drivers.files.request import Request


def open_tdms(file: IO[bytes], request: Request) -> Contents:
    nptdms = require_extra("nptdms", "formats", "a TDMS file")
    nptdms.log.log_manager.set_level(logging.CRITICAL)
    variables, starts = [], {}
    with damaged("TDMS file"):
        file.seek(0)
        tdms = nptdms.TdmsFile.open(file)
        if tdms.file_status.incomplete_final_segment:
            request.warn("the recording was cut short: reading what it holds")
        for channel in (channel for group in tdms.groups() for channel in group.channels()):
            path, given = (channel.group_name, channel.name), channel.properties
            if channel.dtype.kind in "iufcM":
                unit = str(given.get("unit_string", ""))
                variables.append(Variable(path, (len(channel),), partial(_get, channel), unit))
                starts["/".join(path)] = given.get("wf_start_time")
            if "wf_increment" in given:
                variables.append(Variable.of((*path, "wf_increment"), given["wf_increment"]))
    contents = open_variables(variables, "/", request)
    start = starts.get(contents.channels[0].name)
    started = contents.started or (
        start.astype("M8[us]").item() if isinstance(start, np.datetime64) else None
    )
    # LabVIEW's dates are in UTC, and count from 1904 where the time is only relative.
    return replace(contents, started=started.replace(tzinfo=UTC) if started and started.year > 1904 else None)


def _get(channel: Any, index: tuple[Any]) -> Any:
    return channel[index[0]]

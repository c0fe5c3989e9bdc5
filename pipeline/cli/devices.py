"""`subnyq devices`."""

import csv
import json
import sys
from typing import Annotated, Any

import typer

from subnyq.cli.options import Flags, say, settings_from, with_flags
from subnyq.config.errors import InputError, RunError

_KEYS = ("source", "name", "channels", "rate", "default")


@with_flags("format", "visa")
def command(
    flags: Flags,
    scopes: Annotated[
        bool, typer.Option("--scopes", help="Also look for VISA instruments. This broadcasts on the network.")
    ] = False,
) -> None:
    """List the inputs, each with the SOURCE that selects it."""
    from subnyq.config.settings import presets

    settings = settings_from(flags)
    rows = _sound_cards() + (_instruments(settings.scope.visa) if scopes else [])
    rows.append({"source": "synthetic", "name": "A made-up signal, described by a settings file."})
    rows += [{"source": f"preset:{name}", "name": text} for name, text in presets().items()]
    _show([{key: row.get(key) for key in _KEYS} for row in rows], settings.output.format)


def _sound_cards() -> list[dict[str, Any]]:
    from subnyq.drivers.soundcard.source import list_devices

    try:
        devices = list_devices()
    except (InputError, RunError) as error:
        say(str(error))
        return []
    if not devices:
        say("there is no sound input")
    return [
        {**each, "source": f"soundcard:{each['index']}", "name": f"{each['name']}, {each['host']}"}
        for each in devices
    ]


def _instruments(library: str) -> list[dict[str, Any]]:
    import warnings

    import pyvisa

    try:
        with warnings.catch_warnings(action="ignore"):  # of optional packages for other kinds of bus
            resources = pyvisa.ResourceManager(library).list_resources()
    except (pyvisa.Error, OSError, ValueError) as error:
        raise InputError(
            f"cannot search with the VISA library {library}: {error}".partition("\n")[0]
        ) from error
    if not resources:
        say("no VISA instrument answered; one on a raw socket is never listed: use TCPIP::HOST::PORT::SOCKET")
    return [{"source": resource, "name": "VISA instrument"} for resource in resources]


def _show(rows: list[dict[str, Any]], format: str) -> None:
    from subnyq.outputs.text import printable

    if format == "jsonl":
        for row in rows:
            print(json.dumps({"type": "device", **row}))
    elif format == "csv":
        writer = csv.DictWriter(sys.stdout, _KEYS, lineterminator="\n")
        writer.writeheader()
        for row in rows:
            name = printable(row["name"])  # a spreadsheet must not take it for a formula
            writer.writerow({**row, "name": name if name[:1].isalnum() else f"'{name}"})
    else:
        width = max(len(row["source"]) for row in rows)
        for row in rows:
            facts = f": {row['channels']} channels, {row['rate']:g} Hz" if row["channels"] else ""
            print(
                printable(
                    f"{row['source']:{width}}  {row['name']}{facts}{' (default)' * bool(row['default'])}"
                )
            )

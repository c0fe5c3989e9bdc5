"""`subnyq keys`."""

from pathlib import Path
from typing import Annotated

import typer

from subnyq.cli.options import say


def command(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to make the keys.")],
    hosts: Annotated[
        list[str] | None,
        typer.Argument(metavar="HOST", help="A name for each new host. Default: source and processor."),
    ] = None,
) -> None:
    """Make the keys that encrypt streams between hosts and keep strangers out.

    Each host gets a folder, FOLDER/HOST, with its own key pair and, in trusted/, the public keys of all the
    hosts in FOLDER. Copy that folder to its host, and give it to every command there as --keys. To shut a
    host out, delete its key from the others' trusted/ and restart them.
    """
    from subnyq.stream.transport.keys import make_keys

    hosts = hosts or ["source", "processor"]
    make_keys(folder, hosts)
    for host in hosts:
        print(folder / host)
    say("copy each folder to its host, and pass it as --keys")

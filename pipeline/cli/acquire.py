"""`subnyq acquire`."""

from contextlib import closing

from subnyq.cli import interrupts
from subnyq.cli.options import (
    INPUT,
    RECORD,
    SCHEME,
    SCOPE,
    SECURITY,
    Flags,
    Source,
    say,
    settings_from,
    with_flags,
)
from subnyq.config.errors import InputError


@with_flags("bind", "settings", *INPUT, *SCHEME, "joint", *RECORD, *SECURITY, *SCOPE)
def command(source: Source, flags: Flags) -> None:
    """Downsample a source and publish its blocks. It starts when the first receiver connects."""
    from subnyq.stream.acquisition import acquire, publisher_for
    from subnyq.stream.recordings import Recordings
    from subnyq.stream.sources import open_streams
    from subnyq.stream.transport.endpoints import for_binding

    settings = settings_from(flags, source)
    output, network = settings.output, settings.network
    if network.bind is None:
        raise InputError("say where to publish, such as --bind tcp://127.0.0.1:5555")
    # Refuse a bad endpoint before any device is touched.
    for_binding(network.bind, may_leave_host=bool(network.keys or network.insecure))
    with (
        closing(Recordings(output.record, output.overwrite, settings.source)) as recordings,
        open_streams(settings) as streams,
        closing(publisher_for(streams, network.bind, settings)) as publisher,
        interrupts.deferred() as stop,
    ):
        say(f"publishing on {publisher.endpoint}; acquisition starts with the first receiver")
        acquire(streams, publisher, recordings, stop.is_set)

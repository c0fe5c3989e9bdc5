"""Keep a stream on one of PulseAudio's inputs.

PulseAudio moves a stream to another input when its own is unplugged, and PortAudio never hears of it.
"""

import contextlib
import os
from typing import Any

from subnyq.config.errors import InputError


class Route:
    """This process's way through PulseAudio, if it takes one. Make it before the stream is opened.

    `source` is the input that an earlier stream had. With None, the server chooses.
    """

    def __init__(self, source: str | None) -> None:
        self.source = source
        self._server: Any = None
        self._stream: Any = None
        with contextlib.suppress(ImportError, OSError):  # Without libpulse there is no PulseAudio.
            import pulsectl

            with contextlib.suppress(pulsectl.PulseError):
                server = pulsectl.Pulse("subnyq", connect=False)
                server.connect(autospawn=False)
                self._server = server
        if source is not None:
            if source not in self._sources().values():
                raise InputError(f"its input {source} is not connected")
            os.environ["PULSE_SOURCE"] = os.environ["PIPEWIRE_NODE"] = source

    def follow(self) -> str | None:
        """The name of the input that the started stream reads, or None if it bypasses PulseAudio."""
        streams = self._server.source_output_list() if self._server else []
        ours = [each for each in streams if each.proplist.get("application.process.id") == str(os.getpid())]
        # A process in another container can have our id, but its stream is the older one.
        self._stream = max(ours, key=lambda each: each.index, default=None)
        found = self._sources().get(self._stream.source) if self._stream else None
        self.source = self.source or found
        if found != self.source:
            raise InputError(f"the sound server gives {found} in place of {self.source}")
        return found

    def is_unchanged(self) -> bool:
        """Whether all samples so far came from `source`. The server knows of a move before we hear it."""
        if self.source is None:
            return True
        return bool(self._server.source_output_info(self._stream.index).source == self._stream.source)

    def _sources(self) -> dict[int, str]:
        return {each.index: each.name for each in self._server.source_list()} if self._server else {}

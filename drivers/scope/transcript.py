"""All that passed between us and a scope, saved without its serial number.

The file is JSON Lines: a heading, then each command with the bytes that were read before the next.
"""

import base64
import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from subnyq import system
from subnyq.config.errors import InputError

FORMAT, VERSION = "subnyq-transcript", 1
_IDENTITY = re.compile(rb"^([^,\n]*,[^,\n]*,)([^,\n]*)(?=,)", re.M)
# A wave descriptor of LeCroy's or Siglent's has the instrument's number at byte 92.
_INSTRUMENT_NUMBER = re.compile(rb"(WAVEDESC.{84}).{4}", re.S)
_SHORTEST_SERIAL = 4


@dataclass
class Exchange:
    command: str
    reply: bytearray = field(default_factory=bytearray)
    seconds: float = 0.0
    """From the command to its reply's last byte."""


class Transcript:
    def __init__(self) -> None:
        self.exchanges: list[Exchange] = []
        self._sent_at = 0.0

    def sent(self, command: str) -> None:
        self.exchanges.append(Exchange(command))
        self._sent_at = system.monotonic()

    def received(self, data: bytes) -> None:
        self.exchanges[-1].reply += data
        self.exchanges[-1].seconds = system.monotonic() - self._sent_at

    def anonymous(self, text: str) -> str:
        return self._blank(text.encode(), self._serials()).decode()

    def save(self, path: Path, heading: dict[str, Any]) -> None:
        serials = self._serials()
        lines = [self.anonymous(json.dumps({"format": FORMAT, "version": VERSION, **heading}))]
        for each in self.exchanges:
            entry: dict[str, Any] = {"send": each.command}
            if reply := self._blank(bytes(each.reply), serials):
                if re.fullmatch(rb"[ -~\r\n]*", reply):
                    entry["text"] = reply.decode()
                else:
                    entry["base64"] = base64.b64encode(reply).decode()
                entry["seconds"] = round(each.seconds, 4)
            lines.append(json.dumps(entry))
        try:
            path.write_text("\n".join(lines) + "\n", "ascii")
        except OSError as error:
            raise InputError(f"cannot write {path} ({error.strerror}): choose another --output") from error

    def _serials(self) -> dict[bytes, bytes]:
        """Each text that gives the serial number away, and what takes its place."""
        replies = {bytes(each.reply) for each in self.exchanges if each.command == "*IDN?"}
        lines = (reply.strip().rpartition(b"\n")[2] for reply in replies)
        blanked = {}
        for match in filter(None, map(_IDENTITY.match, lines)):
            # Rohde & Schwarz put a part number and a slash before theirs.
            serial = match[2].rpartition(b"/")[2].strip()
            # Digits alone, or a few characters, would match other replies by chance.
            unique = len(serial) >= _SHORTEST_SERIAL and not serial.isdigit()
            context = b"" if unique else match[0][: match[0].rindex(serial)]
            blanked[context + serial] = context + b"X" * len(serial)
        return blanked

    @staticmethod
    def _blank(data: bytes, serials: dict[bytes, bytes]) -> bytes:
        """The length stays, since a block states it."""
        for text, blanked in serials.items():
            data = data.replace(text, blanked)
        return _INSTRUMENT_NUMBER.sub(lambda match: match[1] + bytes(4), data)


def load_transcript(path: Path) -> tuple[dict[str, Any], list[Exchange]]:
    """The heading and the exchanges."""
    try:
        heading, *entries = (json.loads(line) for line in path.read_bytes().splitlines() if line.strip())
        if heading["format"] != FORMAT:
            raise ValueError
        if heading["version"] != VERSION:
            raise InputError(f"{path} is a transcript of version {heading['version']!r}: update subnyq")
        return heading, [Exchange(str(entry["send"]), _reply_of(entry)) for entry in entries]
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is not a transcript: make one with 'subnyq check-scope'") from error


def _reply_of(entry: dict[str, Any]) -> bytearray:
    if "base64" in entry:
        return bytearray(base64.b64decode(entry["base64"], validate=True))
    return bytearray(entry.get("text", ""), "ascii")

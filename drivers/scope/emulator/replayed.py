"""A scope that gives the replies of a transcript."""

import threading
from pathlib import Path

from subnyq.drivers.scope.transcript import load_transcript


class ReplayedScope:
    """It follows the commands that change settings. Between two of them, queries may come in any number."""

    keeps_replies = False

    def __init__(self, transcript: Path) -> None:
        self.lock = threading.Condition()
        self.quirks: set[str] = set()
        self._exchanges = load_transcript(transcript)[1]
        self._next = 0

    def execute(self, line: str) -> bytes:
        command, ahead = line.strip(), range(self._next, len(self._exchanges))
        for place in ahead:
            if (recorded := self._exchanges[place]).command == command:
                self._next = place + 1
                return bytes(recorded.reply)
            if "?" in command and "?" not in recorded.command:
                break
        # A query out of turn gets the reply that it last had, or else the first that it will have.
        others = (self._exchanges[place] for place in (*reversed(range(self._next)), *ahead))
        return next((bytes(each.reply) for each in others if each.command == command), b"")

"""Account for every sample of one stream, whatever happens to its messages on the way."""

from collections import deque
from dataclasses import replace

from subnyq.drivers.base import Block, Gap
from subnyq.stream.timebase import Timebase
from subnyq.stream.transport.wire import Message, Rejected


class Order:
    """Rejects a message that comes again, or after its source has been restarted."""

    def __init__(self) -> None:
        self.session: int | None = None
        self._retired: deque[int] = deque(maxlen=64)
        self._next = (0, 0)

    def check(self, session: int, place: tuple[int, int], after: tuple[int, int]) -> None:
        if session != self.session:
            if session in self._retired:
                raise Rejected("it belongs to an earlier run of its source")
            if self.session is not None:
                self._retired.append(self.session)
            self.session = session
        elif place[0] < self._next[0] or place[1] < self._next[1]:
            raise Rejected("it repeats an earlier one")
        self._next = after


class Ledger:
    """Turns messages in order into an unbroken run of blocks and gaps that add up to what was acquired."""

    def __init__(self) -> None:
        self._session: int | None = None
        self._first_started = 0.0
        self._time_offset = 0.0  # keeps the time rising across a source's restarts
        self._time, self._rate = 0.0, 1.0
        # The sequence number and position that follow the last message seen, and the last one passed on.
        self._seen = self._counted = (0, 0)
        self._cause = "late start"

    def accept(self, message: Message) -> list[Block | Gap]:
        """A message's block or gap, after a gap for all that was not accepted before it."""
        items = self._follow(message)
        if (place := (message.sequence, message.position)) != self._counted:
            items.append(self._missed(place))
        self._counted, self._cause = self._seen, "transport"
        item = message.item
        if not isinstance(item, str):
            if self._time_offset:
                item = replace(item, time=item.time + self._time_offset)
            if isinstance(item, Block):
                self._time = item.time + item.samples.shape[1] / item.scheme.branch_rate
            else:
                self._time = item.time + (item.lost or 0) / self._rate
            items.append(item)
        return items

    def skip(self, message: Message) -> list[Block | Gap]:
        """Leave a message out. One gap will stand for all that are skipped in a row."""
        items = self._follow(message)
        self.blame_overload()
        return items

    def blame_overload(self) -> None:
        """Name the cause of any loss that the next accepted message reveals."""
        self._cause = "overload"

    def settle(self) -> list[Block | Gap]:
        """The gap for what was skipped since the last accepted message."""
        return [] if self._seen == self._counted else [self._missed(self._seen)]

    def timebase(self, message: Message) -> Timebase:
        """That of the message last accepted or skipped, for the times that we give out."""
        sent = message.timebase or Timebase(0.0, message.started)
        return sent._replace(time=sent.time + self._time_offset) if self._time_offset else sent

    def _missed(self, place: tuple[int, int]) -> Gap:
        lost = place[1] - self._counted[1]
        gap = Gap(self._time, lost or None, self._cause)
        self._counted, self._time = place, self._time + lost / self._rate
        return gap

    def _follow(self, message: Message) -> list[Block | Gap]:
        gaps: list[Block | Gap] = []
        if message.session != self._session:
            if self._session is None:
                self._first_started = message.started
            else:
                gaps = [*self.settle(), Gap(self._time, None, "restart")]
                self._time = self._time_offset = max(self._time, message.started - self._first_started)
            self._session, self._counted, self._cause = message.session, (0, 0), "late start"
        self._seen, self._rate = message.after(), message.info.rate
        return gaps

"""GNU Radio's ZeroMQ PUB sink as a source."""

from subnyq.drivers.gnuradio.messages import split_header
from subnyq.drivers.gnuradio.source import GnuRadioSource
from subnyq.drivers.gnuradio.subscription import MAX_MESSAGE_BYTES

__all__ = ["MAX_MESSAGE_BYTES", "GnuRadioSource", "split_header"]

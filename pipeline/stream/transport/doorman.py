"""Admit only the peers whose keys are trusted, by answering ZeroMQ's authentication requests (RFC 27).

pyzmq's own authenticator needs an event loop that Windows has only with tornado installed.
"""

import threading
from contextlib import suppress

import zmq
from zmq.utils import z85

from subnyq.stream.transport.keys import Keys


def guard(context: "zmq.Context[zmq.Socket[bytes]]", keys: Keys) -> None:
    """Call it before binding, since ZeroMQ admits everyone while nobody answers. It ends with `context`."""
    requests = context.socket(zmq.REP)
    requests.linger = 0
    requests.bind("inproc://zeromq.zap.01")
    trusted = [[b"CURVE", z85.decode(key)] for key in keys.trusted]

    def answer() -> None:
        with requests, suppress(zmq.ContextTerminated):
            while True:
                version, number, _domain, _address, _identity, *credentials = requests.recv_multipart()
                status = b"200" if credentials in trusted else b"400"
                requests.send_multipart([version, number, status, b"", b"", b""])

    threading.Thread(target=answer, name="doorman", daemon=True).start()

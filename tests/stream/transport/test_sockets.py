"""Publishers and inboxes on loopback: bad messages, keys, and where they may bind."""

import stat
from contextlib import ExitStack, closing
from dataclasses import replace

import pytest
import zmq

from subnyq.config.errors import InputError
from subnyq.config.settings import NetworkSettings
from subnyq.reports.types import GapReport, HealthReport
from subnyq.stream.acquisition import Outlet
from subnyq.stream.estimates import ReportPublisher, Watcher
from subnyq.stream.inbox import MAX_STREAMS, Inbox
from subnyq.stream.transport import endpoints, wire
from subnyq.stream.transport.keys import load_keys, make_keys
from subnyq.stream.transport.sockets import Publisher
from tests.live import wait_until
from tests.stream.messages import INFO, block, blocks

OPEN, ANY_PORT = NetworkSettings(), "tcp://127.0.0.1:*"


@pytest.fixture
def own():
    with ExitStack() as stack:
        yield lambda thing: stack.enter_context(closing(thing))


def connect(publisher, inbox):
    wait_until(lambda: inbox.receive(0.01) is None and publisher.is_wanted(wire.TOPIC))


def receive(inbox):
    return wait_until(lambda: inbox.receive(0.05))


def test_bad_messages_are_counted_and_dropped_with_one_warning(own, caplog):
    publisher, outlet = own(Publisher(ANY_PORT, OPEN)), Outlet(INFO)
    connect(publisher, inbox := own(Inbox([publisher.endpoint], OPEN)))
    first, second = map(outlet.frames, blocks(2))
    newer = [second[0], second[1][:4] + b"\x09" + second[1][5:], second[2]]
    for frames in [first, *[first, [b"", b""], second[:2], [*second[:2], b"cut"], newer] * 20, second]:
        publisher.send(frames)
    arrivals = [receive(inbox), receive(inbox)]
    assert [arrival.message.item.index for arrival in arrivals] == [0, 128]
    assert (arrivals[1].sender.link.rejected, len(caplog.records)) == (100, 1)


def test_an_oversized_frame_is_never_read_and_the_link_comes_back(own):
    publisher, outlet = own(Publisher(ANY_PORT, OPEN)), Outlet(INFO)
    connect(publisher, inbox := own(Inbox([publisher.endpoint], OPEN)))
    for item in blocks(20):
        publisher.send(outlet.frames(item))
        receive(inbox)
    publisher.send([b"samples/", b"", bytes(wire.MAX_FRAME_BYTES + 1000)])
    arrival = wait_until(lambda: publisher.send(outlet.frames("running")) and inbox.receive(0.05))
    assert arrival.sender.link.rejected == 1


def test_streams_past_the_limit_are_rejected(own):
    publisher = own(Publisher(ANY_PORT, OPEN))
    connect(publisher, inbox := own(Inbox([publisher.endpoint], OPEN)))
    outlets = [Outlet(replace(INFO, name=str(number))) for number in range(MAX_STREAMS + 5)]
    for outlet in [*outlets, outlets[0]]:
        publisher.send(outlet.frames("running"))
    last = [receive(inbox) for _ in range(MAX_STREAMS + 1)][-1]
    assert (last.sender.name, last.sender.link.rejected) == ("0", 5)


def test_a_stalled_subscriber_holds_up_neither_the_publisher_nor_the_others(own):
    publisher, outlet = own(Publisher(ANY_PORT, OPEN, queue=16)), Outlet(INFO)
    connect(publisher, stalled := own(Inbox([publisher.endpoint], OPEN)))
    healthy = own(Inbox([publisher.endpoint], OPEN))
    wait_until(lambda: publisher.send(outlet.frames("running")) and healthy.receive(0.05))
    large = block(0, 2**16)
    for number in range(150):
        assert publisher.send(outlet.frames(large))
        while isinstance((message := receive(healthy).message).item, str):
            pass
        assert message.sequence == number
    kept = sum(stalled.receive(0.01) is not None for _ in range(200))
    assert 0 < kept < 120


def test_a_watcher_reports_what_it_has_missed_and_survives_nonsense(own):
    first = ReportPublisher(ANY_PORT, OPEN)
    watcher, health = own(Watcher([first.endpoint], OPEN)), HealthReport("probe", 1.5, "running")
    assert wait_until(lambda: first.write([health]) or watcher.receive(0.05)) == [health]
    first.close()
    with zmq.Context() as context, context.socket(zmq.XPUB) as impostor:
        impostor.bind(first.endpoint)
        wait_until(lambda: not watcher.receive(0.01) and impostor.poll(0))
        impostor.send_multipart([b"reports", b"SNYQ\x01\x00", b"{}"])
    second = own(ReportPublisher(first.endpoint, OPEN))
    gap, after = wait_until(lambda: second.write([health]) or watcher.receive(0.05))
    assert (gap, after.rejected) == (GapReport("probe", 1.5, None, "processor restart"), 1)


@pytest.fixture
def keys(tmp_path):
    make_keys(tmp_path / "ours", ["source", "second", "processor"])
    make_keys(tmp_path / "theirs", ["stranger"])
    return lambda name: NetworkSettings(keys=str(next(tmp_path.glob(f"*/{name}"))))


def test_only_a_peer_on_the_allow_list_gets_anything(own, keys, tmp_path, caplog):
    # This stranger even knows the source's public key.
    public = (tmp_path / "ours/source/host.key").read_bytes()
    (tmp_path / "theirs/stranger/trusted/source.key").write_bytes(public)
    publisher, outlet = own(Publisher(ANY_PORT, keys("source"))), Outlet(INFO)
    friend = own(Inbox([publisher.endpoint], keys("processor")))
    strangers = [own(Inbox([publisher.endpoint], network)) for network in (keys("stranger"), OPEN)]
    heard = 0
    while heard < 20 or caplog.text.count("refuses us") < 2:
        publisher.send(outlet.frames(block(0)))
        heard += friend.receive(0.01) is not None
        assert [stranger.receive(0.01) for stranger in strangers] == [None, None]


def test_a_receiver_with_keys_takes_nothing_from_a_publisher_that_it_does_not_trust(own, keys, caplog):
    publisher = own(Publisher(ANY_PORT, keys("stranger")))
    inbox = own(Inbox([publisher.endpoint], keys("processor")))
    wait_until(lambda: inbox.receive(0.01) is None and "refuses us" in caplog.text)
    assert not publisher.is_wanted(wire.TOPIC)


def test_a_link_with_keys_finds_its_publisher_again(own, keys):
    publisher = Publisher(ANY_PORT, keys("source"))
    connect(publisher, inbox := own(Inbox([publisher.endpoint], keys("processor"))))
    publisher.close()
    connect(publisher := own(Publisher(publisher.endpoint, keys("second"))), inbox)
    publisher.send(Outlet(INFO).frames("running"))
    assert receive(inbox).sender.name == "probe"


def test_private_keys_are_for_their_owner_alone_and_are_never_replaced(keys, tmp_path):
    secret = tmp_path / "ours/source/host.key_secret"
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    with pytest.raises(InputError, match="never replaced"):
        make_keys(tmp_path / "ours", ["source"])
    secret.chmod(0o644)
    with pytest.raises(InputError, match="chmod 600"):
        load_keys(keys("source").keys)


def test_adding_a_host_does_not_bring_back_a_revoked_key(keys, tmp_path):
    (tmp_path / "ours/source/trusted/second.key").unlink()
    make_keys(tmp_path / "ours", ["third"])
    trusted = {key.stem for key in (tmp_path / "ours/source/trusted").iterdir()}
    assert trusted == {"source", "processor", "third"}


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "eth0"])
def test_binding_beyond_loopback_needs_keys_or_the_flag(host):
    with pytest.raises(InputError, match="--insecure"):
        endpoints.for_binding(f"tcp://{host}:5555", may_leave_host=False)
    assert endpoints.for_binding(f"tcp://{host}:5555", may_leave_host=True) == f"tcp://{host}:5555"


def test_an_endpoint_in_use_is_refused(own, tmp_path):
    (tmp_path / "notes").touch()
    taken = [own(Publisher(each, OPEN)).endpoint for each in (ANY_PORT, f"ipc://{tmp_path}/s")]
    for endpoint in (*taken, f"ipc://{tmp_path}/notes"):
        with pytest.raises(InputError, match="cannot bind"):
            Publisher(endpoint, OPEN)

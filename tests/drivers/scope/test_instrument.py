"""Captures from every emulated model, through PyVISA."""

import pytest

from subnyq.config.errors import InputError, RunError
from subnyq.config.scope import ScopeSettings
from subnyq.drivers.scope.emulator import MODELS, Tone
from subnyq.drivers.scope.instrument import Oscilloscope, channel_number
from subnyq.drivers.scope.replies import ScopeFault
from tests.drivers.scope.rigs import FAMILIES, RATE, connected, emulator, unused_resource, worst_error

pytestmark = pytest.mark.usefixtures("unpaced")
HIGH_RESOLUTION = {
    "rigol": ":ACQ:TYPE HRES",
    "keysight": ":ACQ:TYPE HRES",
    "tektronix": "ACQ:MODE HIRES",
    "siglent": ":ACQ:TYPE ERES",
    "siglent-legacy": "ACQW HIGH_RES",
    "rohde-schwarz": "ACQ:HRES AUTO",
    "lecroy": "VBS 'app.Acquisition.C1.EnhanceResType=3bits'",
    "keysight-infiniium": ":ACQ:MODE HRES",
    "rohde-schwarz-rto": "CHAN1:TYPE HRES",
}


@pytest.mark.parametrize("model", MODELS)
def test_volts_and_seconds_are_right_and_the_scope_is_left_as_found(model, caplog):
    with emulator(model, noise=0) as server:
        server.scope["offset", 2] = 0.36
        before = dict(server.scope.values)
        with connected(server, ["CH2", 0]) as scope:
            capture = scope.capture()
        assert (capture.length, capture.rate, scope.names) == (2000, RATE, ("CH2", "CH1"))
        for waveform in capture.waveforms:
            assert worst_error(waveform) < 0.013
            assert not waveform.clipped().any()
        assert (server.scope.values, server.scope.state) == (before, "running")
        assert not server.scope.errors
        assert not caplog.records or all(record.levelname == "INFO" for record in caplog.records)


@pytest.mark.parametrize("model", FAMILIES)
def test_a_stopped_scope_is_left_stopped(model):
    with emulator(model) as server:
        server.scope.stop()
        with connected(server) as scope:
            scope.capture()
        assert server.scope.state == "stopped"


@pytest.mark.parametrize(
    ("model", "points"),
    [("rigol", 600_000), ("rigol-dho", 260_000), ("siglent-hd", 10_000), ("keysight", 70_000)],
)
def test_the_whole_memory_is_read(model, points):
    with emulator(model, [Tone(1234.5)], points, noise=0) as server, connected(server) as scope:
        for capture in (scope.capture(), scope.capture()):
            assert capture.length == points
            assert worst_error(capture.waveforms[0], 1234.5) < 0.013


@pytest.mark.parametrize("model", [model for model in FAMILIES if model != "rohde-schwarz-rto"])
def test_data_that_is_all_line_feeds(model):
    with emulator(model, [Tone(0, 0.0)], noise=0) as server:
        width = 1 if model.startswith(("rigol", "siglent")) else 2
        server.scope.encoded = lambda *_: b"\n" * 2000 * width
        with connected(server) as scope:
            for capture in (scope.capture(), scope.capture()):
                assert set(capture.waveforms[0].codes.tobytes()) == {10}
                assert capture.length == 2000


@pytest.mark.parametrize("model", FAMILIES)
def test_a_stale_stop_does_not_give_the_old_record(model):
    with emulator(model) as server, connected(server) as scope:
        server.scope.stale_status = 0.015
        records = {scope.capture().waveforms[0].codes.tobytes() for _ in range(4)}
        assert len(records) == server.scope.captures == 4


@pytest.mark.parametrize("model", FAMILIES)
def test_a_mode_that_filters_is_reported_or_set_right(model, caplog):
    with emulator(model, [Tone(23.7e6)], noise=0) as server:
        server.scope.execute(HIGH_RESOLUTION[model])
        before = dict(server.scope.values)
        with connected(server) as scope:
            assert scope.capture().waveforms[0].volts().max() < 0.2
        assert "--fix-modes" in caplog.text
        with connected(server, fix_modes=True) as scope:
            assert worst_error(scope.capture().waveforms[0], 23.7e6) < 0.03
        assert server.scope.values == before


@pytest.mark.parametrize("model", FAMILIES)
def test_a_bandwidth_limit_is_lifted_and_put_back(model):
    limit = {
        "rigol": "20M",
        "siglent": "20M",
        "tektronix": "TWEnty",
    }.get(model, True)
    limit = "B20" if model.startswith("rohde") else limit
    with emulator(model, [Tone(23.7e6)]) as server:
        server.scope["limit", 1] = limit
        with connected(server, fix_modes=True) as scope:
            assert scope.capture().waveforms[0].volts().max() > 0.95
        assert server.scope["limit", 1] == limit


@pytest.mark.parametrize("mode", ["AVER", "PEAK"])
def test_a_keysight_still_gives_its_record_when_averaging_or_detecting_peaks(mode, caplog):
    with emulator("keysight") as server:
        server.scope.execute(f":ACQ:TYPE {mode}")
        with connected(server) as scope:
            capture = scope.capture()
    assert (capture.length, capture.rate) == (2000, RATE)
    assert "--fix-modes" in caplog.text


@pytest.mark.parametrize("model", FAMILIES)
def test_a_trigger_can_be_forced(model):
    with (
        emulator(model, triggers=False) as server,
        connected(server, force_trigger=True, trigger_timeout=0) as scope,
    ):
        assert scope.capture().length == 2000
        assert server.scope.captures == 1


@pytest.mark.parametrize("model", FAMILIES)
def test_the_rate_is_steered_and_put_back(model):
    with emulator(model) as server:
        with connected(server, rate=5e6) as scope:
            assert scope.capture().rate == 5e6
        assert server.scope.rate == RATE


def test_a_timebase_turned_during_the_read_spoils_the_capture():
    with emulator("siglent-legacy") as server, connected(server) as scope:
        read = scope.dialect.read

        def turn_the_knob_and_read(channel):
            waveform = read(channel)
            server.scope.record.interval *= 2
            return waveform

        scope.dialect.read = turn_the_knob_and_read
        with pytest.raises(ScopeFault, match="timebase changed"):
            scope.capture()


def test_an_unknown_instrument_can_be_given_a_dialect():
    with emulator("keysight") as server:
        server.scope.identity = "ACME,SCOPE,0,1"
        with pytest.raises(InputError, match=r"ACME.*--dialect"), connected(server):
            pass
        with connected(server, dialect="Keysight") as scope:
            assert worst_error(scope.capture().waveforms[0]) < 0.1


def test_a_hostile_setting_is_not_sent_back_as_a_command():
    with emulator() as server:
        server.scope["sweep"] = "AUTO;:CHAN3:DISP ON"
        with connected(server) as scope:
            scope.capture()
        assert not server.scope["on", 3]


def test_channels_default_to_those_in_use():
    with emulator() as server:
        with connected(server, None) as scope:
            assert scope.channels == [1, 2, 3, 4]
        server.scope["on", 3] = True
        with connected(server, None) as scope:
            assert scope.channels == [1, 3]


def test_channel_names():
    assert [channel_number(name) for name in (0, "1", "CH1", "c2", "CHAN4")] == [1, 2, 1, 2, 4]
    for name in ("CH0", "left", -1, "CH1;*RST"):
        with pytest.raises(InputError, match="no channel"):
            channel_number(name)
    with emulator() as server, pytest.raises(InputError, match="no CH5"), connected(server, [4]):
        pass


def test_bad_addresses_and_libraries():
    holder, resource = unused_resource()
    with holder:
        with pytest.raises(RunError, match="refused"):
            Oscilloscope(resource, ScopeSettings())
        with pytest.raises(InputError, match="VISA library"):
            Oscilloscope(resource, ScopeSettings(visa="/no/such/library.so"))
    with pytest.raises(InputError, match="not a VISA resource"):
        Oscilloscope("TCPIP::", ScopeSettings())

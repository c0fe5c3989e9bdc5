"""The pure parsers, on replies that instruments were recorded to give, and on malformed ones."""

import struct

import numpy as np
import pytest

from subnyq.config.errors import InputError
from subnyq.drivers.scope.dialects import (
    detect_dialect,
    keysight,
    lecroy,
    named_dialect,
    rigol,
    rohde_schwarz,
    siglent,
    siglent_legacy,
    tektronix,
)
from subnyq.drivers.scope.replies import (
    Scaling,
    ScopeFault,
    Waveform,
    parse_block_header,
    parse_codes,
    parse_number,
    parse_word,
)
from tests.support import shared


def volts(code, scaling):
    return Waveform(np.array([code]), scaling).volts()[0]


@pytest.mark.parametrize(
    ("identity", "name"),
    [
        ("RIGOL TECHNOLOGIES,DS1054Z,0,00.04.03", "rigol"),
        ("RIGOL TECHNOLOGIES,MSO5072,0,00.01.01.04.04", "rigol"),
        ("RIGOL TECHNOLOGIES,DHO804,0,00.01.02.00.00", "rigol"),
        ("AGILENT TECHNOLOGIES,DSO-X 2024A,0,02.43", "keysight"),
        ("KEYSIGHT TECHNOLOGIES,EDUX1052G,0,02.10", "keysight"),
        ("TEKTRONIX,MDO3014,0,CF:91.1CT FV:v1.24", "tektronix"),
        ("TEKTRONIX,MSO64,0,CF:91.1CT FV:2.4.4.1152", "tektronix"),
        ("TEKTRONIX,TBS 1052B-EDU,0,CF:91.1CT FV:v3.25", "tektronix"),
        ("Siglent Technologies,SDS1204X-E,0,7.6.1.15", "siglent-legacy"),
        ("Siglent Technologies,SDS2504X Plus,0,5.3.1.3.9R10", "siglent"),
        ("Siglent Technologies,SDS824X HD,0,3.8.12.1.1.3.6", "siglent"),
        ("Rohde&Schwarz,RTB2004,1333.1005k04/0,02.300", "rohde-schwarz"),
        ("Siglent Technologies,SDS2104X+,0,1.3.9R6", "siglent"),
        ("KEYSIGHT TECHNOLOGIES,DSOS204A,0,06.30.00701", "keysight-infiniium"),
        ("KEYSIGHT TECHNOLOGIES,MXR604A,0,11.40.00401", "keysight-infiniium"),
        ("Agilent Technologies,DSO9404A,0,05.50", "keysight-infiniium"),
        ("Rohde&Schwarz,MXO44,0,2.2.2.1", "rohde-schwarz-rto"),
        ("HAMEG,HMO3524,0,HW10110000,SW01.020", "rohde-schwarz"),
        ("LECROY,WS4024HD,0,9.7.1", "lecroy"),
    ],
)
def test_identity_selects_the_dialect(identity, name):
    assert detect_dialect(identity) is named_dialect(name)


@pytest.mark.parametrize(
    "model",
    [
        "RIGOL TECHNOLOGIES,DP832",
        "Rigol Technologies,DS1102E",
        "RIGOL TECHNOLOGIES,DS2072A",
        "Agilent Technologies,DSO1024A",
        "SIGLENT,SDS1102CML",
        "LECROY,WJ354T",
        "TEKTRONIX,AFG3022B",
    ],
)
def test_a_model_that_is_not_known_is_refused_by_name(model):
    with pytest.raises(InputError, match=f"{model.replace(',', ' ')} is not known .* lecroy, rigol,"):
        detect_dialect(f"{model},0,1")


@pytest.mark.parametrize(("name", "points", "rate"), [("lecroy_2", 100_002, 10e6), ("lecroy_4", 502, 1e9)])
def test_wave_descriptors_that_real_lecroys_saved(name, points, rate):
    data = shared(f"native-files/{name}.trc").read_bytes()
    data = data[data.index(b"WAVEDESC") :]
    scaling, dtype, count, valid = lecroy.parse_descriptor(data)
    waveform = Waveform(np.frombuffer(data, dtype, count, 346)[valid], scaling).at_rate(rate)
    assert (len(waveform.codes), waveform.rate) == (points, rate)
    if name == "lecroy_2":
        spectrum = np.abs(np.fft.rfft(waveform.volts() - waveform.volts().mean())) * 2 / points
        assert spectrum.argmax() * rate / points == pytest.approx(158e3, abs=500)
        assert spectrum.max() == pytest.approx(2e-3, abs=0.7e-3)


def test_an_x_e_puts_its_first_point_where_its_guide_does():
    assert siglent_legacy.scaling_of(1, 0, 1e9, 5e-9, -5e-9).origin == pytest.approx(-40e-9)


def test_rigol_origin_is_in_codes():
    scaling, points, width = rigol.parse_preamble(
        "0,0,1200,1,2.000000e-05,-1.456000e-02,0,4.000000e-02,-75,127"
    )
    assert (points, width, scaling.interval, scaling.origin) == (1200, 1, 2e-5, -1.456e-2)
    assert volts(77, scaling) == pytest.approx(1.0)


def test_rigol_dho():
    scaling, *_ = rigol.parse_preamble("0,0,1000,1,1.000000E-8,-5.000000E-6,0.000000E-12,4.000000E-03,0,128")
    assert volts(228, scaling) == pytest.approx(0.4)
    scaling, _, width = rigol.parse_preamble("1,2,10000,1,4e-7,-0.002,0,6.6667e-6,-22718,32768")
    assert (width, volts(55255, scaling)) == (2, pytest.approx(0.3014, abs=1e-4))


@pytest.mark.parametrize(
    ("depth", "listed", "points"),
    [("AUTO", 6000, 6000), ("1.0000E+06", 250_000, 1_000_000), ("1.2346E+05", 123_456, 123_456)],
)
def test_rigol_memory_depth(depth, listed, points):
    assert rigol.memory_depth(depth, listed) == points


def test_keysight_origin_is_in_volts():
    scaling, points = keysight.parse_preamble("4,0,62500,1,1.6E-08,-5.0E-04,0,7.851759E-04,0,32768")
    assert (points, scaling.interval, scaling.origin) == (62500, 1.6e-8, -5e-4)
    assert volts(33768, scaling) == pytest.approx(0.7851759, abs=1e-5)
    scaling, _ = keysight.parse_preamble("+1,+0,+100,+1,+1E-06,+0,+10,+1E-03,+2.5,+32768")
    assert (volts(32768, scaling), scaling.origin) == (pytest.approx(2.5, abs=1e-5), pytest.approx(-1e-5))


def test_keysight_points_without_data_are_never_samples():
    def waveform(*codes):
        return Waveform(np.array(codes, "u2"), Scaling(1, 0, 0.5, 0))

    trimmed = keysight.without_holes(waveform(0, 0, 30000, 31000, 0))
    assert (trimmed.codes.tolist(), trimmed.scaling.origin) == ([30000, 31000], 1.0)
    with pytest.raises(ScopeFault, match="no data"):
        keysight.without_holes(waveform(30000, 0, 31000))
    assert keysight.without_holes(waveform(2000, 0, 31000)).clipped().tolist() == [False, True, False]


def test_tektronix():
    values = ("2", "RI", "MSB", "1000000", "10.0000E-6", "-5.0000", "0", "6.2500E-6", "19.2000E+3", "0.0E+0")
    fields = dict(zip(tektronix.FIELDS, values, strict=True))
    scaling, points, dtype = tektronix.parse_preamble(fields)
    assert (points, dtype, scaling.interval, scaling.origin) == (1_000_000, ">i2", 1e-5, -5)
    assert volts(parse_codes(b"\x4c\x00", dtype, 1)[0], scaling) == pytest.approx(256 * 6.25e-6, abs=1e-7)
    scaling, _, dtype = tektronix.parse_preamble(fields | {"PT_OFF": "100", "BN_FMT": "RP", "BYT_OR": "LSB"})
    assert (dtype, scaling.origin) == ("<u2", pytest.approx(-5.001))


@pytest.mark.parametrize(
    ("word", "per_division", "code", "dtype"),
    [(0, 30, 60, "i1"), (0, 7680, 60, "i1"), (1, 7680, 15360, "<i2")],
)
def test_siglent_descriptor(word, per_division, code, dtype):
    data = bytearray(346)
    struct.pack_into("<h", data, 32, word)
    struct.pack_into("<fff", data, 156, 0.1, 0.05, per_division)
    struct.pack_into("<fd", data, 176, 1e-9, 2e-6)
    struct.pack_into("<f", data, 328, 10)
    scaling, found = siglent.parse_descriptor(bytes(data), 1e-6)
    assert (found, volts(code, scaling), scaling.origin) == (dtype, pytest.approx(1.5), pytest.approx(-3e-6))
    assert Waveform(np.zeros(1), scaling).at_rate(1e9).rate == 1e9


def test_siglent_legacy_codes_are_twos_complement():
    scaling = siglent_legacy.scaling_of(0.5, -0.5, 1e9, 5e-9, 0)
    assert Waveform(parse_codes(b"\x02\xff", "i1", 2), scaling).volts() == pytest.approx([0.54, 0.48])
    assert scaling.origin == pytest.approx(-35e-9)


def test_rohde_schwarz_header():
    assert rohde_schwarz.parse_header("-9.477E-008,9.477E-008,200000,1") == 200_000
    assert rohde_schwarz.parse_header("-1,1,1000,2") == 2000


@pytest.mark.parametrize(
    ("reply", "value"),
    [
        ("SARA 5.00E+05Sa/s", 5e5),
        ("SARA 1.00GSa/s", 1e9),
        ("C1:VDIV 500mV", 0.5),
        ("2.0000E+08", 2e8),
        ("+0", 0),
    ],
)
def test_numbers(reply, value):
    assert parse_number(reply) == value


@pytest.mark.parametrize("reply", ["", "nan", "inf", "9.91E+37", "1e999", "1,2", "1_0", "٣", "STOP"])
def test_what_is_not_a_number(reply):
    with pytest.raises(ScopeFault):
        parse_number(reply)


def test_words():
    assert parse_word("SAST Trig'd", "STOP", "TRIG") == "TRIG"
    with pytest.raises(ScopeFault):
        parse_word("1.0", "STOP", "TRIG")


@pytest.mark.parametrize(
    ("head", "expected"),
    [
        (b"#72000000", (9, 2_000_000)),
        (b"C1:WF DAT2,#9000014000", (22, 14000)),
        (b"\n#15", (4, 5)),
        (b"#90", (11, None)),
    ],
)
def test_block_headers(head, expected):
    assert parse_block_header(head) == expected


@pytest.mark.parametrize("head", [b"#0", b"#2-1", b"#2 1", b"##", b"STOP\n", b"x" * 100])
def test_bad_block_headers(head):
    with pytest.raises(ScopeFault):
        parse_block_header(head)


def test_a_rounded_interval_gives_way_to_the_stated_rate():
    def rate(interval, stated):
        return Waveform(np.zeros(1), Scaling(1, 0, interval, 0)).at_rate(stated).rate

    assert rate(3.3333e-7, 3e6) == 3e6
    assert rate(1 / 12_345_678, 1.23e7) == pytest.approx(12_345_678)
    assert rate(1e-6, 1e9) == 1e6

import math

import pytest

from subnyq.outputs.text import measured, printable, quantity


@pytest.mark.parametrize(
    ("value", "unit", "error", "text"),
    [
        (0.0123456, "Hz", 2.1e-6, "12.3456 ± 0.0021 mHz"),
        (50.037512, "Hz", 0.00012, "50.03751 ± 0.00012 Hz"),
        (999.9957, "Hz", 0.0037, "999.9957 ± 0.0037 Hz"),
        (-17003.21, "Hz", 0.5, "-17003.21 ± 0.50 Hz"),
        (87_310_012.3, "Hz", 34, "87310012 ± 34 Hz"),
        (2.4e9 + 1234, "Hz", 996, "2400001.2 ± 1.0 kHz"),
        (-1e-9, "Hz", 0.02, "0 ± 20 mHz"),
        (440, "Hz", 1e-14, "440.000000000000 ± 1e-14 Hz"),
        (0.9999, "s", 0, "1.00 s"),
        (0, "V", 0, "0 V"),
        (0.5, "mV", 0.0012, "0.5000 ± 0.0012 mV"),
        (0.5, "", math.inf, "0.5"),
        (math.nan, "Hz", 1, "?"),
    ],
)
def test_units_scale_and_digits_follow_the_error(value, unit, error, text):
    assert quantity(value, unit, error) == text


def test_a_held_value_prints_as_fixed_and_no_zero_has_a_sign():
    assert measured(-0.0, "", 0.0) == measured(-0.0, "", 2.1e-24) == "0 (fixed)"
    assert measured(50.0, "Hz", 0.0) == "50 Hz (fixed)"
    assert measured(-1e-5, "", 0.013) == "0.000 ± 0.013"


def test_only_what_cannot_be_seen_is_escaped():
    assert printable("Mikrofon µ\u00a0麦克风") == "Mikrofon µ\u00a0麦克风"
    assert printable("a\x1b[2J\n\x9b\u202e\udcff") == r"a\x1b[2J\n\x9b\u202e\udcff"

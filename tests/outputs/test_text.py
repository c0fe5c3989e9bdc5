import math

import pytest

from subnyq.outputs.text import printable, quantity


@pytest.mark.parametrize(
    ("value", "unit", "error", "text"),
    [
        (0.0123456, "Hz", 2.1e-6, "12.3456 mHz ± 2.1 µHz"),
        (50.037512, "Hz", 0.00012, "50.03751 Hz ± 120 µHz"),
        (999.9957, "Hz", 0.0037, "0.9999957 kHz ± 3.7 mHz"),
        (-17003.21, "Hz", 0.5, "-17.00321 kHz ± 500 mHz"),
        (87_310_012.3, "Hz", 34, "87.310012 MHz ± 34 Hz"),
        (2.4e9 + 1234, "Hz", 996, "2.4000012 GHz ± 1.0 kHz"),
        (-1e-9, "Hz", 0.02, "0 mHz ± 20 mHz"),
        (440, "Hz", 1e-14, "440.000000000000 Hz ± 0.010 pHz"),
        (0.9999, "s", 0, "1.00 s"),
        (0, "V", 0, "0 V"),
        (0.5, "mV", 0.0012, "0.5000 ± 0.0012 mV"),
        (0.5, "", math.inf, "0.5"),
        (math.nan, "Hz", 1, "?"),
    ],
)
def test_units_scale_and_digits_follow_the_error(value, unit, error, text):
    assert quantity(value, unit, error) == text


def test_only_what_cannot_be_seen_is_escaped():
    assert printable("Mikrofon µ\u00a0麦克风") == "Mikrofon µ\u00a0麦克风"
    assert printable("a\x1b[2J\n\x9b\u202e\udcff") == r"a\x1b[2J\n\x9b\u202e\udcff"

import pytest

from subnyq.config.errors import InputError
from subnyq.config.settings import load_settings


@pytest.mark.parametrize(
    ("lines", "named"),
    [
        ("band = [55, 45]", "band should be the low edge"),
        ("band = [45, 55]\nlimits = [59, 61]", "limits must lie inside band"),
        ("vanishes = true\nappears = true", "keep one of them"),
        ("min_amplitude = 2\nmax_amplitude = 1", "must not be below"),
        ("hold = -1", "hold"),
        ("hold = nan", "hold"),
        ("hold = '2 s'", "hold"),
        ("limit = [1, 2]", "did you mean 'alarm.limits'"),
    ],
)
def test_a_wrong_alarm_is_named(tmp_path, lines, named):
    (path := tmp_path / "s.toml").write_text(f"[[alarm]]\nname = 'a'\n{lines}\n")
    with pytest.raises(InputError, match=named):
        load_settings(path)

"""A lost card is told from another of its model. Device lists and sysfs are made up."""

import pytest

from subnyq.config.errors import InputError
from subnyq.drivers.soundcard import identity
from subnyq.drivers.soundcard.identity import find_again, identify


@pytest.fixture
def plugged(tmp_path, monkeypatch):
    """The inputs, from each card's number and port. With a port of None, the system does not tell it."""

    def inputs(ports):
        sysfs = tmp_path / str(len(list(tmp_path.iterdir())))
        sysfs.mkdir()
        monkeypatch.setattr(identity, "_SYSFS", sysfs)
        for number, port in ports.items():
            if port:
                (tmp_path / port).mkdir(exist_ok=True)
                (sysfs / f"card{number}").mkdir()
                (sysfs / f"card{number}" / "device").symlink_to(tmp_path / port)
        return [{"name": f"USB Audio: - (hw:{number},0)", "host": "ALSA"} for number in ports]

    return inputs


@pytest.mark.parametrize(
    ("before", "after", "found"),
    [
        ({1: "a", 2: "b"}, {2: "b"}, None),
        ({1: "a", 2: "b"}, {1: "b"}, None),
        ({1: "a", 2: "b"}, {1: "b", 2: "a"}, 2),
        ({1: "a"}, {1: "b"}, None),
        ({1: "a"}, {3: "a"}, 3),
        ({1: "a"}, {}, None),
        ({1: None, 2: None}, {2: None}, None),
        ({1: None, 2: None}, {2: None, 3: None}, 3),
        ({1: None}, {3: None}, 3),
    ],
)
def test_card_1_is_found_again_and_its_twin_never(plugged, before, after, found):
    devices = plugged(before)
    known = identify(devices[0], devices)
    if found is None:
        with pytest.raises(InputError, match="another" if after else "not connected"):
            find_again(plugged(after), known)
    else:
        assert f"(hw:{found}," in find_again(plugged(after), known)["name"]


def test_twins_of_one_name_are_not_guessed_at():
    devices = [{"name": "USB Audio", "host": "Core Audio"} for _ in range(2)]
    with pytest.raises(InputError, match="cannot be told from another"):
        find_again(devices[1:], identify(devices[0], devices))

from pathlib import Path

import pytest

from subnyq.cli.options import settings_from
from subnyq.config.errors import InputError
from subnyq.config.settings import load_settings, presets, save_settings
from tests.support import ROOT

STORED = Path(__file__).with_name("data") / "settings-v1.toml"


def test_a_file_of_version_1_stays_readable():
    settings = load_settings(STORED)
    assert (settings.mode, settings.input.channel, settings.alarm[0].name) == ("channels", (0, 1), "pilot")
    assert settings.analysis.band == (100, 70_000)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    (path := tmp_path / "s.toml").write_text(STORED.read_text("utf-8"), encoding, newline="\r\n")
    assert load_settings(path) == load_settings(STORED)


def test_saved_settings_read_back_and_are_not_overwritten(tmp_path):
    save_settings(load_settings(STORED), path := tmp_path / "s.toml", "A comment\non two lines")
    assert load_settings(path) == load_settings(STORED)
    with pytest.raises(InputError, match="exists"):
        save_settings(load_settings(None), path)


@pytest.mark.parametrize("name", presets())
def test_every_preset_is_valid_and_names_its_source(name):
    assert settings_from({}, f"preset:{name}").source


def test_flags_override_the_file_and_its_other_way_of_saying_the_same():
    settings = settings_from({"hop": 64, "channel": ["left, 3"]}, str(STORED))
    assert (settings.analysis.window, settings.analysis.hop, settings.analysis.hop_seconds) == (512, 64, None)
    assert settings.input.channel == ("left", 3)


def test_a_recording_is_looked_for_beside_the_file(tmp_path):
    (tmp_path / "take.wav").touch()
    (tmp_path / "s.toml").write_text('source = "take.wav"')
    assert load_settings(tmp_path / "s.toml").source == str(tmp_path / "take.wav")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[analysis]\nwindw = 256", "unknown key 'analysis.windw': did you mean 'analysis.window'"),
        ("rate = 48000", "did you mean 'input.rate'"),
        ("[analysis]\nwindow = '256'", "analysis.window should be a valid integer, not '256'"),
        ("[analysis]\nwindow = 256\nwindow_seconds = 1", "window or window_seconds, not both"),
        ("[input]\nrate = -1", "input.rate should be greater than 0"),
        ("[input]\nrate = nan", "input.rate should be a finite number"),
        ("[input]\nchannel = 1.5", "input.channel should be"),
        ("[output]\nformat = 'xml'", "output.format should be 'table', 'jsonl' or 'csv'"),
        ("input.delays = 3", "input.delays should be a list"),
        ("input.rate = true", "input.rate should be a valid number"),
        ("input.start = 1e308", "input.start should be less"),
        ("input = 3", "input should be a table"),
        ("[[alarm]]\nhold = 1", r"alarm\[1\].name is missing"),
        ("version = 2", "reads version 1"),
        ("[input\n", "not valid TOML"),
        pytest.param("#" * 2**21, "too large", id="huge"),
    ],
)
def test_a_wrong_key_or_value_is_named(tmp_path, text, words):
    (path := tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        load_settings(path)


def test_the_manual_has_every_key_and_its_example_is_valid(tmp_path):
    manual = (ROOT / "docs/command-line.md").read_text("utf-8")
    tables = load_settings(None).model_dump(exclude={"version", "source", "alarm"})
    keys = [key for table in tables.values() for key in table]
    assert [
        key for key in keys if f"`{key}" not in manual and f"`--{key.replace('_', '-')}`" not in manual
    ] == []
    (path := tmp_path / "s.toml").write_text(manual.split("```toml")[1].split("```")[0])
    assert load_settings(path).scheme.r == 16


def test_a_name_of_a_file_need_not_be_unicode():
    assert settings_from({"plot": "\udcff.png"}, "\udcff.wav").source == "\udcff.wav"


def test_a_wrong_flag_is_called_by_its_own_name():
    with pytest.raises(InputError, match="--max-delay should be greater than 0"):
        settings_from({"max_delay": 0.0})

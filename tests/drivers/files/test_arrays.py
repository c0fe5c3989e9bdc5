"""Raw samples, .npy and MATLAB files, and what holds for files of any format."""

import io
import random
import tracemalloc
from contextlib import closing

import numpy as np
import pytest
import soundfile
from scipy.io import savemat

import subnyq
from subnyq.config.errors import InputError
from subnyq.drivers.base import Gap
from subnyq.drivers.files import open_file
from tests.drivers.files.exports import FIRST, RATE, SECOND, TIMES, read, rows, save

BOTH = np.stack([FIRST, SECOND])


@pytest.mark.parametrize(
    ("name", "stored", "expected"),
    [
        ("cu8", np.array([255, 0, 128, 127], "u1"), [(127.5 - 127.5j) / 128, (0.5 - 0.5j) / 128]),
        ("cs8", np.array([64, -128], "i1"), [0.5 - 1j]),
        ("cs16", np.array([16384, -32768, 1, 0], "<i2"), [0.5 - 1j, 2**-15]),
        ("cf32", np.array([1.5, -2, 0, 3], "<f4"), [1.5 - 2j, 3j]),
        ("cfile", np.array([1.5, -2], "<f4"), [1.5 - 2j]),
        ("f32", np.array([1.5, -2], "<f4"), [1.5, -2]),
        ("ci16_be", np.array([16384, -32768], ">i2"), [0.5 - 1j]),
    ],
)
def test_raw_samples_take_their_type_from_the_name_or_the_user(tmp_path, name, stored, expected):
    for file, options in ((f"a.{name}", {}), ("a.bin", {"sample_type": name})):
        stored.tofile(tmp_path / file)
        assert read(tmp_path / file, rate=1.0, **options).samples[0].tolist() == expected


def test_raw_samples_need_a_type_and_a_rate_and_tell_of_a_partial_sample(tmp_path):
    data = np.random.default_rng(0).bytes(4003)
    for name, cause in (("a.bin", "--sample-type"), ("a.cs16", "give --rate")):
        (tmp_path / name).write_bytes(data)
        with pytest.raises(InputError, match=cause):
            read(tmp_path / name)
    found = read(tmp_path / "a.cs16", rate=1.0)
    assert (found.info.length, "ends within a sample" in found.warnings[0]) == (1000, True)


@pytest.mark.parametrize(
    "layout", [BOTH, BOTH.T, BOTH.T.copy(), np.asfortranarray(BOTH), BOTH.astype(">f8")[None]]
)
def test_the_longer_axis_of_an_array_is_time(tmp_path, layout):
    np.save(tmp_path / "a.npy", layout)
    found = read(tmp_path / "a.npy", rate=100.0, channels=[1, 0], start=0.5)
    np.testing.assert_array_equal(found.samples, BOTH[::-1, 50:])


@pytest.mark.parametrize("array", [np.array([{}], object), np.zeros((3, 3, 3)), np.array(["a"]), np.zeros(0)])
def test_an_array_that_is_no_signal_is_refused_and_never_unpickled(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match="vector or a matrix of numbers"):
        read(tmp_path / "a.npy", rate=1.0)


def test_two_channels_can_be_i_and_q(tmp_path):
    np.save(tmp_path / "a.npy", BOTH)
    np.testing.assert_array_equal(read(tmp_path / "a.npy", rate=1.0, iq=True).samples[0], FIRST + 1j * SECOND)


@pytest.mark.parametrize(
    "variables",
    [
        {"x": FIRST, "Fs": RATE},
        {"Tstart": -1e-3, "Tinterval": np.float32(1 / RATE), "Length": 300, "A": FIRST[:, None], "B": SECOND},
        {"t": TIMES, "y": FIRST, "note": "text"},
        {"capture": {"sample_rate": 250_000, "data": BOTH.T}},
    ],
)
def test_a_matlab_file_gives_its_first_vector_and_its_own_rate(tmp_path, variables):
    savemat(tmp_path / "a.mat", variables, do_compression=True)
    found = read(tmp_path / "a.mat")
    assert found.info.rate == pytest.approx(RATE, rel=1e-7)
    np.testing.assert_array_equal(found.samples[0], FIRST)


@pytest.mark.parametrize("times", [TIMES, 1000 * TIMES, np.arange(300)])
def test_matlab_times_may_agree_with_the_rate_in_any_unit(tmp_path, times):
    savemat(tmp_path / "a.mat", {"t": times, "x": FIRST, "fs": RATE})
    assert read(tmp_path / "a.mat").info.rate == RATE


def test_matlab_variables_are_channels_and_their_times_show_gaps(tmp_path):
    kept = np.delete(np.arange(300), [100, 101])
    savemat(tmp_path / "a.mat", {"time": TIMES[kept], "u": FIRST[kept], "iq": 1j * SECOND[kept]})
    found = read(tmp_path / "a.mat", channels=["iq"])
    assert found.gaps == [Gap(100 / RATE, 2, "missing rows")]
    np.testing.assert_array_equal(found.samples[0], 1j * SECOND[kept])


@pytest.mark.parametrize("suffix", [".mat", ".npy"])
def test_a_first_column_of_times_is_pointed_out(tmp_path, suffix):
    table, path = np.column_stack([TIMES, FIRST]), tmp_path / f"a{suffix}"
    savemat(path, {"data": table}) if suffix == ".mat" else np.save(path, table)
    assert "looks like time" in read(path, rate=RATE).warnings[0]
    assert read(path, rate=RATE, channels=[1]).warnings == []


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"x": FIRST}, "give --rate"),
        ({"x": FIRST, "fs": 10, "dt": 1.0}, "different sample rates"),
        ({"x": FIRST, "t": TIMES, "rate": 0.5}, "rate implies 0.5 Hz, but its times step by 4e-06"),
        ({"fs": 1}, "no numeric"),
    ],
)
def test_a_matlab_file_that_leaves_doubt_is_refused(tmp_path, variables, cause):
    savemat(tmp_path / "a.mat", variables)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a.mat")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(500), "MATLAB 7.3"),
        (b"PK\3\4" + bytes(100), "ZIP archive"),
        (b"\x89PNG\r\n", "picture"),
        (b"\xa5\xa5\0\0" + bytes(range(256)), "export the waveform as CSV"),
    ],
)
def test_other_formats_are_refused_by_name(tmp_path, data, cause):
    (tmp_path / "a.dat").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a.dat")


def test_a_matlab_file_that_crashes_scipy_is_only_a_bad_file(tmp_path):
    savemat(tmp_path / "a.mat", {"x": FIRST})
    data = bytearray((tmp_path / "a.mat").read_bytes())
    data[176] = 0  # the type of the samples
    (tmp_path / "a.mat").write_bytes(data)
    with pytest.raises(InputError, match="MATLAB file"):
        read(tmp_path / "a.mat", rate=1.0)


def test_a_wrong_path_or_span_is_named(tmp_path):
    path = save(tmp_path, ["Time (s),U", *rows("{t:e},{a}")])
    for target, options, cause in [
        (tmp_path / "absent.wav", {}, "absent.wav: No such file"),
        (tmp_path, {}, "is a folder"),
        (path, {"start": 5.0}, "lasts 0.0012 s"),
        (path, {"start": -1.0}, "--start must be"),
        (path, {"rate": float("nan")}, "--rate must be"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(target, **options)
    assert "ends at 0.0012 s" in read(path, duration=5.0).warnings[0]


def test_a_damaged_binary_file_gives_samples_or_one_line(tmp_path):
    originals = {suffix: io.BytesIO() for suffix in ("wav", "flac", "npy")}
    for suffix in ("wav", "flac"):
        soundfile.write(originals[suffix], BOTH.T / 2, 8000, format=suffix)
    np.save(originals["npy"], BOTH)
    for seed in range(600):
        rng = random.Random(seed)
        suffix = rng.choice([*originals])
        data = bytearray(originals[suffix].getvalue())
        for _ in range(rng.randint(1, 3)):
            data[rng.randrange(60 if suffix == "wav" else 200)] = rng.choice([0, 255, rng.randrange(256)])
        path = tmp_path / f"a.{suffix}"
        path.write_bytes(data[: rng.choice([len(data), rng.randrange(len(data))])])
        try:
            assert read(path, rate=1.0).samples.size, seed
        except InputError as error:
            assert str(error).startswith(str(path)), seed


@pytest.mark.parametrize("suffix", ["wav", "flac", "npy", "cf32", "csv"])
def test_memory_does_not_grow_with_the_file(tmp_path, suffix):
    def peak(count):
        path, samples = tmp_path / f"{count}.{suffix}", np.cos(np.arange(count, dtype=np.float32))
        if suffix == "csv":
            path.write_text("t (ms),U\n" + "".join(map("{},0.5\n".format, range(count))))
        elif suffix in ("wav", "flac"):
            soundfile.write(path, samples, 1000)
        else:
            np.save(path, samples) if suffix == "npy" else samples.astype("c8").tofile(path)
        tracemalloc.start()
        try:
            with closing(open_file(path, rate=1000.0)) as source:
                assert sum(chunk.samples.size for chunk in source.chunks()) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    count = 150_000 if suffix == "csv" else 1_000_000
    assert peak(2 * count) < peak(count) + 1_000_000


def test_read_file_gives_what_estimate_takes_and_refuses_to_close_a_gap(tmp_path):
    lines = ["Time (s),U (mV),I", *rows("{t:e},{a},{b}")]
    signal = subnyq.read_file(save(tmp_path, lines))
    assert (signal.rate, signal.unit, signal.channels, signal.scheme) == (
        RATE,
        "mV",
        ("U",),
        subnyq.Scheme(RATE),
    )
    np.testing.assert_array_equal(signal.samples, FIRST)
    np.testing.assert_array_equal(subnyq.read_file(save(tmp_path, lines), channel=["U", "I"]).samples, BOTH)
    with pytest.warns(UserWarning, match="overrides"):
        subnyq.read_file(save(tmp_path, lines), rate=5.0)
    with pytest.raises(ValueError, match=r"gap at 0\.0004 s"):
        subnyq.read_file(save(tmp_path, lines[:101] + lines[102:]), start=0.0001)

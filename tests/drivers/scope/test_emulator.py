"""The emulator itself, as clients other than our drivers see it."""

import re
import subprocess
from contextlib import closing

import numpy as np
import pytest
import pyvisa

from subnyq.drivers.scope.emulator import MODELS, Bench, Tone
from tests.drivers.scope.rigs import RATE, connected, emulator
from tests.support import need_program


def sigrok(server, *arguments):
    command = [
        need_program("sigrok-cli", "sigrok-cli"),
        "-d",
        f"rigol-ds:conn=tcp-raw/127.0.0.1/{server.port}",
    ]
    return subprocess.run(
        [*command, *arguments], capture_output=True, text=True, timeout=60, check=True
    ).stdout


def test_sigrok_identifies_it():
    with emulator() as server:
        assert re.search(r"Rigol DS1054Z .* with 4 channels", sigrok(server, "--scan"))


@pytest.mark.parametrize(("source", "stride"), [("Memory", 1), ("Live", 10)])
def test_sigrok_reads_the_same_volts(source, stride):
    with emulator(tones=[Tone(123e3), Tone(0, 0.3)], points=12_000) as server:
        server.scope["offset", 1] = -0.4
        # Every acquisition is this one, so that both clients read the same record.
        record = server.scope._acquire()
        server.scope._acquire = lambda: record
        server.scope.record = record
        server.scope.arm = server.scope.stop
        text = sigrok(server, "-c", f"data_source={source}", "-C", "CH1", "--frames", "1", "-O", "csv")
        with connected(server) as scope:
            ours = scope.capture().waveforms[0].volts()
    theirs = [float(value) * (1e-3 if milli else 1) for value, milli in re.findall(r"CH1: (\S+) (m?)V", text)]
    assert theirs == pytest.approx(ours[::stride], abs=1e-4)
    assert (np.mean(theirs), np.std(theirs)) == pytest.approx((0.3, 0.707), abs=0.01)


def test_pyvisas_own_block_reader_sees_a_tone_alias():
    manager = pyvisa.ResourceManager("@py")
    with (
        emulator("keysight", [Tone(23.7e6)], 10_000) as server,
        closing(manager.open_resource(server.resource, read_termination="\n", timeout=30_000)) as scope,
    ):
        scope.write(":DIGitize CHANnel1;:WAVeform:POINts MAXimum")
        codes = scope.query_binary_values(":WAV:DATA?", "B", container=np.array)
    assert np.abs(np.fft.rfft(codes - codes.mean())).argmax() * RATE / len(codes) == 3.7e6


@pytest.mark.parametrize(
    ("model", "query", "reply"),
    [
        ("rigol", ":SYST:ERR?", b'-113,"Undefined header"\n'),
        ("keysight", ":SYSTem:ERRor?", b'-113,"Undefined header"\n'),
        ("tektronix", "*ESR?", b"32\n"),
        ("siglent", "*ESR?", b"32\n"),
        ("siglent-legacy", "CMR?", b"CMR 1\n"),
        ("rohde-schwarz", "SYST:ERR:ALL?", b'-113,"Undefined header"\n'),
    ],
)
def test_an_unknown_query_gets_silence_and_an_error(model, query, reply):
    scope = MODELS[model](Bench([]), RATE)
    assert scope.execute(":NO:SUCH?") == b""
    assert scope.execute(query) == reply


@pytest.mark.parametrize(
    ("model", "commands"),
    [
        (
            "rigol",
            ":ACQ:MDEP 120000|:ACQ:MDEP AUTO|:TIM:SCAL 1e-3|:TIM:MAIN:OFFS 1e-6|:CHAN1:TCAL 1e-9|"
            ":SING|:TFOR|:TRIG:STAT?|:STOP|:WAV:SOUR CHAN1|"
            ":WAV:MODE RAW|:WAV:FORM BYTE|:WAV:STAR 1|:WAV:DATA?",
        ),
        (
            "keysight",
            ":TIM:RANG 1e-3|:TIM:POS 0|:TIM:REF CENT|:CHAN1:PROB:SKEW 1e-9|:DIG CHAN1|:OPER:COND?|:ACQ:POIN?|"
            ":WAV:FORM WORD|:WAV:BYT LSBF|:WAV:UNS 0|:WAV:POIN MAX|:WAV:POIN:MODE RAW|:WAV:PRE?|:WAV:DATA?",
        ),
        (
            "tektronix",
            "HEADER 0|HOR:RECORDLENGTH?|CH1:DESKEW 0|ACQ:STATE 0|ACQ:STOPA SEQ|ACQ:STATE 1|TRIG FORC|*OPC?|"
            "DATA:SOURCE CH1|DATA:ENC SRI|DATA:WIDTH 2|WFMOUTPRE:PT_FMT?|WFMPRE:NR_PT?|CURVE?|EVMSG?|ALLEV?",
        ),
        (
            "siglent",
            ":ACQ:MMAN FSRate|:ACQ:SRAT 1e6|:ACQ:MMAN FMDepth|:ACQ:MDEP 20k|:TIM:DEL 0|:CHAN1:SKEW 0|"
            ":ACQ:INT OFF|:ACQ:RES 8Bits|:TRIG:MODE SINGLE|:WAV:WIDT WORD|:WAV:MAXP?|:WAV:PRE?|:WAV:DATA?",
        ),
        (
            "siglent-legacy",
            "CHDR OFF|MSIZ 14K|TDIV 1MS|TRDL 0|C1:SKEW 1NS|ACQW SAMPLING|SXSA OFF|TRMD SINGLE|SAST?|INR?|"
            "WFSU SP,0,NP,0,FP,0|SANU? C1|C1:WF? DAT2|EXR?",
        ),
        (
            "rohde-schwarz",
            "ACQ:POIN 10000|TIM:SCAL 1e-4|TIM:POS 0|TIM:REF 50|ACQ:HRES OFF|ACQ:PEAK OFF|SING;*OPC?|"
            "FORM REAL,32|FORM:BORD LSBF|CHAN1:DATA:POIN DMAX|CHAN1:DATA:HEAD?|CHAN1:DATA?|FORM UINT,8",
        ),
    ],
)
def test_it_takes_the_commands_that_public_drivers_send(model, commands):
    scope = MODELS[model](Bench([]), RATE)
    with scope.lock:
        for command in commands.split("|"):
            assert bool(scope.execute(command)) == ("?" in command), command
            assert not scope.errors, command


def test_each_family_has_its_quirks():
    def answer(model, *lines):
        scope = MODELS[model](Bench([]), RATE, 300_000)
        return [scope.execute(line) for line in lines][-1]

    raw = ":STOP;:WAV:MODE RAW;:WAV:STOP"
    assert answer("rigol", f"{raw} 250001", ":WAV:DATA?") == b"#9000000000\n"
    assert answer("rigol-mso5000", f"{raw} 250001", ":WAV:DATA?").startswith(b"#9000250001")
    assert answer("rigol-dho", f"{raw} 5000", ":WAV:PRE?").split(b",")[2] == b"5000"
    assert answer("keysight", ":WAV:POIN:MODE RAW;:WAV:POIN MAX", ":WAV:POIN:MODE?") == b"MAX\n"
    assert answer("tektronix", "CURVE?").startswith(b":CURVE #42500")
    assert answer("siglent-legacy", "SARA?") == b"SARA 1.00E+07Sa/s\n"
    assert answer("siglent-legacy", "C1:WF? DAT2").endswith(b"\n\n")
    assert b";#" in answer("rohde-schwarz", "FORM REAL,32;CHAN1:DATA:XINC?;:CHAN1:DATA?")


def test_skew_gain_offset_noise_and_jitter():
    flaws = {"skews": [0, 3e-9], "gains": [1, 0.9], "offsets": [0, 0.1], "noise": 0.03, "jitter": 1e-9}
    scope = MODELS["siglent"](Bench([Tone(23.7e6)], seed=0, **flaws), RATE)
    scope["on", 2] = True
    scope.stop()
    record = scope.record
    volts = scope.levels(2) * record.steps[1]
    turns = np.exp(2j * np.pi * 23.7e6 * (record.origin + np.arange(record.points) / RATE))
    amplitude, wobble = 2 * np.mean(volts / turns), 2 * np.pi * 23.7e6 * 1e-9
    assert amplitude == pytest.approx(0.9 * np.exp(-2j * np.pi * 23.7e6 * 3e-9 - wobble**2 / 2), abs=0.005)
    assert volts.mean() == pytest.approx(0.1, abs=0.005)
    assert np.std(volts - (amplitude * turns).real) == pytest.approx(
        np.hypot(0.03, 0.9 * wobble / 2**0.5), rel=0.05
    )

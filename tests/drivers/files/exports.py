"""Small exports in the layouts that oscilloscopes and other programs write, and a way to read any file."""

from contextlib import closing
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import numpy as np

from subnyq.drivers.base import Gap, SignalInfo
from subnyq.drivers.files import open_file

RATE, COUNT = 250_000.0, 300
TIMES = (np.arange(COUNT) - 100) / RATE
FIRST = np.round(1.5 * np.cos(2 * np.pi * 10_300 * TIMES + 0.4), 4)
SECOND = np.round(0.2 * np.sin(2 * np.pi * 31_000 * TIMES) - 1.1, 4)


@dataclass
class Read:
    info: SignalInfo
    samples: np.ndarray
    gaps: list[Gap]
    warnings: list[str]
    started: datetime | None


def read(path, **options):
    warnings = []
    with closing(open_file(path, warn=warnings.append, **options)) as source:
        items = list(source.chunks())
    samples = np.concatenate([item.samples for item in items if not isinstance(item, Gap)], axis=1)
    gaps = [item for item in items if isinstance(item, Gap)]
    return Read(source.info, samples, gaps, warnings, source.started)


def rows(template, scale=1.0):
    values = enumerate(zip(TIMES, FIRST, SECOND, strict=True))
    return [template.format(n=n, t=t * scale, t32=np.float32(t), a=a, b=b) for n, (t, a, b) in values]


def beside(settings, lines, filler):
    return [left + line for left, line in zip(settings + [filler] * COUNT, lines, strict=False)]


class Export(NamedTuple):
    lines: list[str]
    channel: str
    unit: str


_TEK_SETTINGS = ["Record Length,3.000000e+02,", "Sample Interval,4.000000e-06,", "Trigger Point,100,", ",,"]
_TEK_SETTINGS += ["Source,CH2,", "Vertical Units,V,", "Vertical Scale,0.5,", "Horizontal Units,s,"]

EXPORTS = {
    "keysight": Export(["x-axis,1,2", "second,Volt,Volt", *rows("{t:+.5E},{a:+.8E},{b:+.8E}")], "1", "V"),
    "keysight-infiniium": Export(
        [
            "Points:,300",
            "XInc:,4E-06",
            "XOrg:,-4E-04",
            "XUnits:,Second",
            "YUnits:,Volt",
            "Data:",
            *rows("{a:E}"),
        ],
        "0",
        "V",
    ),
    "siglent": Export(
        [
            "Record Length,Analog:300",
            "Sample Interval,CH1:0.0000040000000",
            "Vertical Units,CH1:V,,",
            "Horizontal Units,us,,",
            "Source,CH1",
            "Second,Value",
            *rows("{t32:.13f},{a}"),
        ],
        "CH1",
        "V",
    ),
    "siglent-side-by-side": Export(
        beside(
            ["Record Length,300,,", "Sample Interval,CH1:0.000004,,", "Vertical Scale,CH1:0.5,,"],
            ["Source,CH1", "Second,Volt", *rows("{t32:.11f},{a}")],
            ",,,",
        ),
        "CH1",
        "V",
    ),
    "picoscope": Export(
        ["Time,Channel A,Channel B", "(ms),(mV),(V)", "", *rows("{t:.8f},{a:.8f},{b:.8f}", 1e3)],
        "Channel A",
        "mV",
    ),
    "picoscope-misnamed": Export(
        ["Frequency\tChannel A", "(µs)\t(V)", "", *rows("{t:.8f}\t{a:.8f}", 1e6)], "Channel A", "V"
    ),
    "waveforms": Export(
        [
            "#Digilent WaveForms Oscilloscope Acquisition",
            "#Date Time: 2024-03-01 10:15:30.123",
            "#Sample rate: 250000Hz",
            "#Samples: 300",
            "#Channel 1: Range: 500 mV/div Offset: 0 V",
            "",
            "Time (s),Channel 1 (V),Channel 2 (V)",
            *rows("{t},{a},{b}"),
        ],
        "Channel 1",
        "V",
    ),
    "scopy": Export(
        [
            ";Nr of samples,300",
            ";Sample rate,250000",
            "Sample,Time(S),CH1(V),CH2(V)",
            *rows("{n},{t:g},{a},{b}"),
        ],
        "CH1",
        "V",
    ),
    **{
        f"lecroy-{name}": Export(
            [
                line.replace(",", mark)
                for line in [
                    "LECROYWR64Xi,12345,Waveform",
                    "Segments,1,SegmentSize,300",
                    "Segment,TrigTime,TimeSinceSegment1",
                    "#1,01-Mar-2024 10:15:30,0",
                    "Time,Ampl",
                    *rows("{t:.9g},{a}"),
                ]
            ],
            "Ampl",
            "",
        )
        for name, mark in (("commas", ","), ("tabs", "\t"), ("spaces", " "))
    },
    "numbers-in-the-header": Export(
        ["300,1", "1,0", "2,5", "3,1", "Time,Ampl", *rows("{t:e},{a}")], "Ampl", ""
    ),
    "rohde-schwarz": Export(["in s,C1 in V,C2 in V", *rows("{t:.5E},{a:.6E},{b:.6E}")], "C1", "V"),
    "rigol-sequence": Export(
        ["X,CH1,CH2,Start,Increment,", "Sequence,Volt,Volt,-4.0e-04,4.0e-06,", *rows("{n},{a:e},{b:e},")],
        "CH1",
        "V",
    ),
    "rigol-one-channel": Export(
        ["X,CH1,Start,Increment,", "Sequence,Volt,-4e-04,4e-06", *rows("{n},{a:e},")], "CH1", "V"
    ),
    "rigol-unnamed-time": Export([",CH1,CH2", "Second,Volt,Volt", *rows("{t:.5e},{a},{b}, ")], "CH1", "V"),
    "rigol-glued-units": Export(["Time(s),CH1V,CH2V", *rows("{t:e},{a:e},{b:e}")], "CH1", "V"),
    "rigol-no-times": Export(["CH1(V),t0 = -0.0004s, tInc = 4e-06,", *rows("{a:+e},,")], "CH1", "V"),
    "tektronix-side-by-side": Export(beside(_TEK_SETTINGS, rows(",{t:17.12f},{a:10.5f},"), ",,"), "CH2", "V"),
    "tektronix-block": Export(
        [
            "Model,MSO4104",
            "",
            "Sample Interval,4e-06,",
            "Vertical Units,A,V",
            "Label,,",
            "TIME,CH1,CH2",
            *rows("{t:.4e},{a},{b}"),
        ],
        "CH1",
        "A",
    ),
    "yokogawa": Export(
        ["TraceName,CH1,CH2", "VUnit,V,V", "HResolution,4e-6,4e-6", "HOffset,-4e-4,-4e-4", *rows(",{a},{b}")],
        "CH1",
        "V",
    ),
    "unit-in-the-header": Export(["Time unit,ms", "Time,CH1", *rows("{t:.3f},{a}", 1e3)], "CH1", ""),
    "owon": Export(
        ["Time interval :,4.00000uS", "index,CH1_Voltage(mV)", *rows("{n},{a}")], "CH1_Voltage", "mV"
    ),
    "sigrok": Export(["; Channels (1/8): A0", "; Samplerate: 250 kHz", "A0", *rows("{a}")], "A0", ""),
    "moku": Export(
        ["% Moku:Go Oscilloscope", "% Time (s), Input 1 (V)", *rows("{t:.10e}, {a:.10e}")], "Input 1", "V"
    ),
    "numpy": Export(["# time_s volts other", *rows("{t:.18e} {a:.18e} {b:.18e}")], "0", "V"),
    "aligned": Export(["Time (us)   Probe A (V)", *rows("{t:9.1f}   {a:11.4f}", 1e6)], "Probe A", "V"),
    "pandas": Export([",time_ms,signal", *rows("{n},{t},{a}", 1e3)], "signal", ""),
    "no-header": Export(rows("{t:.7f},{a},{b}"), "0", ""),
    "time-last": Export(["level,time (s)", *rows("{a},{t:.7f}")], "level", ""),
    "a-time-for-each-channel": Export(["t (s),A (V),t (s),B (V)", *rows("{t:e},{a},{t:e},{b}")], "A", "V"),
    "units-in-the-cells": Export(["Time,CH1", *rows("{t:.1f}us,{a}V", 1e6)], "CH1", "V"),
}


def save(folder, lines, encoding="utf-8", end="\n"):
    path = folder / "export.csv"
    path.write_bytes("".join(line + end for line in lines).encode(encoding))
    return path

"""What the benchmarks print: Markdown tables, and the machine that they ran on."""

import os
import platform
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

MISS = " **missed**"


def judged(text, met):
    return text + ("" if met else MISS)


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print(flush=True)


def duration(seconds):
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{significant(seconds * scale)} {unit}"


def significant(value):
    """Three digits, with no exponent."""
    return f"{value:,.{0 if value >= 100 else 1 if value >= 10 else 2}f}"


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()


def print_machine(*packages):
    versions = [f"Python {platform.python_version()}"]
    for name in ("subnyq", "numpy", "scipy", "numba", *packages):
        try:
            versions.append(f"{name} {version(name)}")
        except PackageNotFoundError:
            continue
    system = f"{os.cpu_count()} cores, {platform.system()} on {platform.machine()}"
    print(f"{processor()}, {system}. {', '.join(versions)}.\n", flush=True)

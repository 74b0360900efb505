"""Whether `diffaec cancel` stays in constant memory and linear time as a recording grows."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import soundfile

from benchmarks.shared.report import positive, print_table
from diffaec.cli.demo import DEMO_CALL


def _repeat(source: Path, target: Path, seconds: int) -> None:
    samples, rate = soundfile.read(source, dtype="int16")
    with soundfile.SoundFile(target, "w", rate, 1) as file:
        for done in range(0, seconds * rate, len(samples)):
            file.write(samples[: seconds * rate - done])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seconds", type=positive, nargs="+", default=[15, 180, 1800])


def run(options: argparse.Namespace) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        mic, far, out = (Path(folder) / f"{name}.wav" for name in ("mic", "far", "out"))
        for seconds in options.seconds:
            _repeat(DEMO_CALL / "mic.flac", mic, seconds)
            _repeat(DEMO_CALL / "far.flac", far, seconds)
            process = subprocess.Popen([sys.executable, "-m", "diffaec", "cancel", mic, far, "-o", out])
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                raise ValueError(f"diffaec cancel failed on {seconds} s")
            megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
            rows.append([str(seconds), f"{usage.ru_utime + usage.ru_stime:.0f}", f"{megabytes:.0f}"])
    print_table(["audio, s", "processor time, s", "peak MB"], rows)

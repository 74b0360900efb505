"""Whether `diffaec cancel` stays in constant memory and linear time as a recording grows."""

import argparse
import tempfile
from pathlib import Path

import soundfile

from benchmarks.shared.processes import measure_cancel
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
            _, took, megabytes = measure_cancel(mic, far, out)
            rows.append([str(seconds), f"{took:.0f}", f"{megabytes:.0f}"])
    print_table(["audio, s", "processor time, s", "peak MB"], rows)

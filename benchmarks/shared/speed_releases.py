"""The cost of a native stream and of the command, beside another release's. Each runs in a process of its own."""

import re
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
import soxr

from benchmarks.shared.processes import HERE, release_of, run_in
from benchmarks.shared.report import print_table
from benchmarks.shared.speed_live import BLOCK, COMMAND_SECONDS, demo_call
from diffaec.config import SAMPLE_RATE

SECONDS = 16
COUNTED_SECONDS = (2, 6)  # the difference leaves out Python's start
CACHES = ("--D1=32768,8,64", "--LL=524288,8,64")  # those of a first-generation EPYC's core

# It uses only what every release has, unless it is to keep to AVX2.
_STREAM = """
import sys, time, numpy as np
from diffaec.runtime import Stream
path, rate, seconds, rounds, most = sys.argv[1], *map(int, sys.argv[2:5]), sys.argv[5]
if most:
    import functools, diffaec.live.native_engine as engine
    engine.NativeEngine.__init__ = functools.partialmethod(engine.NativeEngine.__init__, most=most)
mics, fars = (list(signal.reshape(-1, rate // 100)[: 100 * seconds]) for signal in np.load(path))
times = []
for _ in range(rounds):
    process, began = Stream(sample_rate=rate, engine="native").process, time.perf_counter()
    for mic, far in zip(mics, fars):
        process(mic, far)
    times.append(time.perf_counter() - began)
print(min(times) / seconds)
"""


def _saved_call(folder: Path, rate: int) -> str:
    np.save(path := folder / f"{rate}.npy", [soxr.resample(signal, SAMPLE_RATE, rate) for signal in demo_call(SECONDS)])
    return str(path)


def time_releases(against: Path | None, repeats: int) -> None:
    releases = ({release_of(against): (against, "")} if against else {}) | {
        "this version": (HERE, ""),
        "this version, kept to AVX2": (HERE, "avx2"),
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        calls = {rate: _saved_call(folder, rate) for rate in (SAMPLE_RATE, 48000)}
        mic, far, out = (str(folder / f"{part}.wav") for part in ("mic", "far", "out"))
        for path, signal in zip((mic, far), demo_call(COMMAND_SECONDS), strict=True):
            soundfile.write(path, signal, SAMPLE_RATE)

        def shares_of_real_time(checkout: Path, most: str) -> list[float]:
            streams = [
                float(run_in(checkout, "-c", _STREAM, call, rate, SECONDS, 4, most)) for rate, call in calls.items()
            ]
            if most:
                return [*streams, np.nan]
            began = time.perf_counter()
            run_in(checkout, "-m", "diffaec", "cancel", mic, far, "-o", out)
            return [*streams, (time.perf_counter() - began) / COMMAND_SECONDS]

        best = np.min([[shares_of_real_time(*release) for release in releases.values()] for _ in range(repeats)], 0)
    rows = [
        [release, f"{1000 * BLOCK / SAMPLE_RATE * low:.3f}", f"{low / best[0, 0]:.2f}", f"{high / low:.2f}"]
        + [f"{command / low:.2f}" if command > 0 else ""]
        for release, (low, high, command) in zip(releases, best, strict=True)
    ]
    ratios = ["over the first row", "at 48 kHz, over 16 kHz", "`diffaec cancel`, over the stream"]
    print_table(["release", "ms per block, fed 10 ms at a time", *ratios], rows)


def count_instructions(against: Path | None) -> None:
    """Valgrind hides AVX-512, so these are of the AVX2 code."""
    if not shutil.which("valgrind"):
        print("left out: counting instructions needs valgrind", file=sys.stderr)
        return
    rows = []
    with tempfile.TemporaryDirectory() as name:
        call, counted = _saved_call(Path(name), SAMPLE_RATE), Path(name) / "counts"
        tool = ["valgrind", "--tool=cachegrind", "--cache-sim=yes", *CACHES, f"--cachegrind-out-file={counted}"]
        for release, checkout in (({release_of(against): against} if against else {}) | {"this version": HERE}).items():
            totals = []
            for seconds in COUNTED_SECONDS:
                run_in(checkout, "-c", _STREAM, call, SAMPLE_RATE, seconds, 1, "", under=tool)
                totals.append(np.array(re.findall(r"summary: (.*)", counted.read_text())[0].split(), float))
            each = (totals[1] - totals[0]) * BLOCK / SAMPLE_RATE / (COUNTED_SECONDS[1] - COUNTED_SECONDS[0])
            rows.append(
                [release, *(f"{count / 1000:.1f}" for count in (each[0], each[4] + each[7], each[5] + each[8]))]
            )
    print_table(["thousands for each block", "instructions", "misses of a 32 kB cache", "of a 512 kB cache"], rows)

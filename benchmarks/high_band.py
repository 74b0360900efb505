"""Calls at 48 kHz: what is left above 8 kHz in simulated double talk, and AECMOS on real calls."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.real import COLUMNS, cells
from benchmarks.shared.processes import HERE, release_of, run_in
from benchmarks.shared.real_calls import read_calls
from benchmarks.shared.report import positive, print_table
from benchmarks.shared.wide_calls import RATE, wide_call
from diffaec.evaluation import Scores, score
from diffaec.evaluation.calls import CallSet
from diffaec.scenes import Corpus, Folders

# It uses only what every release has.
_STREAM = """
import sys, numpy as np
from diffaec.runtime import Stream
stream = Stream(sys.argv[2], sample_rate=48000, hold_ms=0)
np.save(sys.argv[1], np.concatenate([stream.process(*np.load(sys.argv[1])), stream.flush()])[stream.latency :])
"""


def _stream(checkout: Path, model: str, mic: np.ndarray, far: np.ndarray) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "call.npy", np.stack([mic, far]).astype(np.float32))
        run_in(checkout, "-c", _STREAM, path, model)
        return np.load(path)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", nargs="+", default=["default"], metavar="NAME_OR_PATH")
    parser.add_argument("--against", type=Path, metavar="DIR", help="a checkout of another release, with its default")
    parser.add_argument("--calls", type=positive, default=12)


def run(options: argparse.Namespace) -> None:
    systems = {release_of(options.against): (options.against, "default")} if options.against else {}
    systems |= {model: (HERE, model) for model in options.model}
    corpus = Corpus(Folders.under(options.data), options.split)
    calls, rows = [wide_call(corpus, seed) for seed in range(options.calls)], []
    for name, system in systems.items():
        levels = []
        for call in calls:
            levels.append(call.levels_in(_stream(*system, call.mic, call.far)))
        echo, talker = np.array(levels).T
        right = f"{np.sum((echo <= -20) & (talker >= -3))} of {len(calls)}"
        rows.append(
            [name, *(f"{x:.1f}" for x in (-np.median(echo), -echo.max(), np.median(talker), talker.min())), right]
        )
    header = ["echo removed, dB", "worst", "talker's level, dB", "worst", "calls within 20 and −3 dB"]
    print_table(["above 8 kHz, in double talk", *header], rows)

    real = read_calls(options.data, "fullband", RATE)
    held = CallSet([(lambda call=call: call) for call in real])  # type: ignore[misc]
    cancellers = {name: (lambda *call, system=system: _stream(*system, *call)) for name, system in systems.items()}
    scores: Scores = score(held, cancellers)
    print_table([f"{len(real)} real calls", *COLUMNS], ([name, *found] for name, found in cells(scores).items()))

"""Calls at 48 kHz: what is left above 8 kHz in simulated double talk, and AECMOS on real calls."""

import argparse
from functools import partial

import numpy as np

from benchmarks.real import COLUMNS, cells
from benchmarks.shared.real_calls import read_calls
from benchmarks.shared.report import positive, print_table
from benchmarks.shared.wide_calls import RATE, wide_call
from diffaec.evaluation import Scores, score
from diffaec.evaluation.calls import CallSet
from diffaec.runtime import Stream
from diffaec.scenes import Corpus, Folders


def _stream(model: str, mic: np.ndarray, far: np.ndarray) -> np.ndarray:
    stream = Stream(model, sample_rate=RATE, hold_ms=0)
    return np.concatenate([stream.process(*np.array([mic, far], np.float32)), stream.flush()])[stream.latency :]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", nargs="+", default=["default"], metavar="NAME_OR_PATH")
    parser.add_argument("--calls", type=positive, default=12)


def run(options: argparse.Namespace) -> None:
    systems = {model: partial(_stream, model) for model in options.model}
    corpus = Corpus(Folders.under(options.data), options.split)
    calls, rows = [wide_call(corpus, seed) for seed in range(options.calls)], []
    for name, system in systems.items():
        echo, talker = np.array([call.levels_in(system(call.mic, call.far)) for call in calls]).T
        right = f"{np.sum((echo <= -20) & (talker >= -3))} of {len(calls)}"
        rows.append(
            [name, *(f"{x:.1f}" for x in (-np.median(echo), -echo.max(), np.median(talker), talker.min())), right]
        )
    header = ["echo removed, dB", "worst", "talker's level, dB", "worst", "calls within 20 and −3 dB"]
    print_table(["above 8 kHz, in double talk", *header], rows)

    real = read_calls(options.data, "fullband", RATE)
    held = CallSet([(lambda call=call: call) for call in real])  # type: ignore[misc]
    scores: Scores = score(held, systems)
    print_table([f"{len(real)} real calls", *COLUMNS], ([name, *found] for name, found in cells(scores).items()))

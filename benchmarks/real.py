"""Real calls, scored by AECMOS as in the AEC Challenge. docs/default.md gives the protocol."""

import argparse
from collections.abc import Sequence

import numpy as np

from benchmarks.shared.peers import System, add_choice_of_systems, chosen_systems, unprocessed
from benchmarks.shared.real_calls import Call, process, read_calls
from benchmarks.shared.report import print_table
from diffaec.config import SAMPLE_RATE

COLUMNS = ("far echo", "far ERLE", "double echo", "double other", "near other", "near gain", "mean")
MOS_COLUMNS = ("far echo", "double echo", "double other", "near other")


def scored_part(talk_type: str, samples: int) -> slice:
    start = 0
    if talk_type == "st":
        start = samples // 2
    elif talk_type == "dt" and samples > 25 * SAMPLE_RATE:
        start = samples - (samples - 15 * SAMPLE_RATE) // 2
    return slice(start, min(samples, start + 20 * SAMPLE_RATE - 1))


def score(call: Call, near: np.ndarray) -> dict[str, float]:
    from speechmos import aecmos

    part = scored_part(call.talk_type, len(near))
    signals = {"lpb": call.far[part], "mic": call.mic[part], "enh": near[part]}
    mos = aecmos.run({name: signal.clip(-1, 1) for name, signal in signals.items()}, SAMPLE_RATE, call.talk_type)
    gain = float(10 * np.log10((np.sum(signals["enh"] ** 2) + 1e-20) / (np.sum(signals["mic"] ** 2) + 1e-20)))
    if call.talk_type == "st":
        return {"far echo": mos["echo_mos"], "far ERLE": min(60, -gain)}
    if call.talk_type == "dt":
        return {"double echo": mos["echo_mos"], "double other": mos["deg_mos"]}
    return {"near other": mos["deg_mos"], "near gain": gain}


def score_all(system: System, calls: Sequence[Call]) -> list[dict[str, float]]:
    return [score(call, near) for call, near in zip(calls, process(system, calls), strict=True)]


def summarise(scores: Sequence[dict[str, float]]) -> dict[str, float]:
    means = {name: float(np.mean(values)) for name in COLUMNS if (values := [s[name] for s in scores if name in s])}
    return means | (
        {"mean": float(np.mean([means[name] for name in MOS_COLUMNS]))} if set(MOS_COLUMNS) <= set(means) else {}
    )


def cells(figures: dict[str, float]) -> list[str]:
    return [
        f"{figures[name]:.{1 if name in ('far ERLE', 'near gain') else 2}f}" if name in figures else ""
        for name in COLUMNS
    ]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_choice_of_systems(parser)
    parser.add_argument("--each", action="store_true", help="also list every call, to find the worst")


def run(options: argparse.Namespace) -> None:
    calls = read_calls(options.data, options.split)
    contestants = ({} if options.no_peers else {"no canceller": unprocessed}) | chosen_systems(options)
    rows = []
    for name, system in contestants.items():
        scores = score_all(system, calls)
        rows.append([name, *cells(summarise(scores))])
        if options.each:
            print_table([name, *COLUMNS], ([call.name, *cells(s)] for call, s in zip(calls, scores, strict=True)))
    print_table([f"{len(calls)} calls", *COLUMNS], rows)

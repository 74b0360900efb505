"""Real calls, scored by AECMOS as in the AEC Challenge. docs/evaluation.md gives the protocol."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from benchmarks.shared.peers import System, add_choice_of_systems, chosen_systems, for_one_call, unprocessed
from benchmarks.shared.real_calls import read_calls
from benchmarks.shared.report import print_table
from diffaec.evaluation import Scores, score
from diffaec.evaluation.calls import NEAR_END_ONLY, Call, CallSet

COLUMNS = {
    "far echo": "far echo MOS",
    "far ERLE": "ERLE, dB",
    "double echo": "double echo MOS",
    "double other": "double other MOS",
    "near other": "near other MOS",
    "near gain": "talker level, dB",
    "mean": "mean MOS",
}


def score_all(systems: Mapping[str, System], calls: Sequence[Call]) -> Scores:
    held = CallSet([(lambda call=call: call) for call in calls])  # type: ignore[misc]
    return score(held, {name: for_one_call(system) for name, system in systems.items()})


def cells(scores: Scores) -> dict[str, list[str]]:
    """The `COLUMNS` of each system."""

    def cell(mean: float, name: str) -> str:
        return "" if np.isnan(mean) else f"{mean:.{1 if name.endswith('dB') else 2}f}"

    return {
        system: [cell(found[name].mean if name in found else np.nan, name) for name in COLUMNS.values()]
        for system, found in scores.means().items()
    }


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_choice_of_systems(parser)
    parser.add_argument("--each", action="store_true", help="also list every call, to find the worst")
    parser.add_argument("--of-2022", action="store_true", help="only the near-end-only calls and those over 23 s")


def run(options: argparse.Namespace) -> None:
    calls = read_calls(options.data, options.split)
    if options.of_2022:
        calls = [call for call in calls if call.scenario == NEAR_END_ONLY or len(call.mic) > 23 * call.rate]
    scores = score_all(({} if options.no_peers else {"no canceller": unprocessed}) | chosen_systems(options), calls)
    if options.each:
        rows = ([Path(row["mic"]).stem, row["model"], *cells(Scores([row]))[row["model"]]] for row in scores.rows)
        print_table(["call", "system", *COLUMNS], rows)
    print_table([f"{len(calls)} calls", *COLUMNS], ([name, *found] for name, found in cells(scores).items()))

"""Real calls, scored by AECMOS as in the AEC Challenge. docs/evaluation.md gives the protocol."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.shared.peers import System, add_choice_of_systems, chosen_systems, for_one_call, unprocessed
from benchmarks.shared.real_calls import read_calls
from benchmarks.shared.report import print_table
from diffaec.corpora.calls import FAR_END_ONLY, NEAR_END_ONLY
from diffaec.evaluation import Scores, score
from diffaec.evaluation.calls import Call, CallSet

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


def score_second_halves(systems: Mapping[str, System], calls: Sequence[Call]) -> Scores:
    """Each call is run whole, but every one with the far end alone is rated by its second half."""
    rows = []
    for call in calls:
        start = len(call.mic) // 2 * (call.scenario == FAR_END_ONLY)
        outs = {name: system(call.mic[None], call.far[None])[:, start:] for name, system in systems.items()}
        given: dict[str, Any] = {name: lambda *_, out=out: out for name, out in outs.items()}
        rows += score_all(given, [call.cut(start, len(call.mic))]).rows
    return Scores(rows)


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
    parser.add_argument("--second-halves", action="store_true", help="also of the short calls with the far end alone")


def run(options: argparse.Namespace) -> None:
    calls = read_calls(options.data, options.split)
    if options.of_2022:
        calls = [call for call in calls if call.scenario == NEAR_END_ONLY or len(call.mic) > 23 * call.rate]
    systems = ({} if options.no_peers else {"no canceller": unprocessed}) | chosen_systems(options)
    scores = (score_second_halves if options.second_halves else score_all)(systems, calls)
    if options.each:
        rows = ([Path(row["mic"]).stem, row["model"], *cells(Scores([row]))[row["model"]]] for row in scores.rows)
        print_table(["call", "system", *COLUMNS], rows)
    print_table([f"{len(calls)} calls", *COLUMNS], ([name, *found] for name, found in cells(scores).items()))

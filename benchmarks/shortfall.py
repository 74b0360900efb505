"""Why a model falls short of the paper's table: its test scenes again, with one thing changed at a time."""

import argparse
import copy
from collections.abc import Callable

from benchmarks.shared import paper_measures as measures
from benchmarks.shared.report import mean_and_error, positive, print_table
from diffaec import Canceller, Output, metrics
from diffaec.corpora.corpus import Corpus, Folders
from diffaec.scenes.mixing import Scenes
from diffaec.training.hardware import choose_device

COLUMNS = ("filter ERLE", "ERLE", "S_PF", "ΔPESQ", "oracle's filter ERLE")
SHORT_T60 = 0.3
STEERED = "the oracle steers the filter"

Method = Callable[[Canceller, Scenes], Output]


def _corpora(folders: Folders, split: str) -> dict[str, Corpus]:
    unseen, seen = Corpus(folders, split), Corpus(folders, "train")
    with_speakers, with_rooms, dry = (copy.copy(unseen) for _ in range(3))
    with_speakers.speech, with_rooms.rooms, dry.rooms = seen.speech, seen.rooms, unseen.rooms.up_to(SHORT_T60)
    return {
        "as in Table I": unseen,
        "training's speakers": with_speakers,
        "training's rooms": with_rooms,
        f"rooms with a T60 under {SHORT_T60} s": dry,
    }


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", default="paper", metavar="NAME_OR_PATH")
    parser.add_argument("--others", nargs="+", default=[], metavar="PATH", help="such as shorter runs of its recipe")
    parser.add_argument("--scenes", type=positive, default=50)


def run(options: argparse.Namespace) -> None:
    device = choose_device(options.device)
    model, others = (
        measures.load(options.model, device),
        {name: measures.load(name, device) for name in options.others},
    )
    rows = []
    for index, (label, corpus) in enumerate(_corpora(Folders.under(options.data), options.split).items()):
        scenes = measures.draw_trial(corpus, options.scenes).scenes
        unprocessed = metrics.pesq(scenes.near, scenes.mic)
        oracle = measures.echo_measures(*measures.with_oracle(scenes), scenes)["filter ERLE"]
        cases: list[tuple[str, Canceller, Method]] = [(label, model, measures.with_network)]
        if index == 0:
            cases.append((STEERED, model, measures.steered_by_oracle))
            cases += [(name, aec, measures.with_network) for name, aec in others.items()]
        for name, aec, method in cases:
            out = method(aec, scenes)
            echo = map(mean_and_error, measures.echo_measures(aec, out, scenes).values())
            gain = metrics.pesq(scenes.near, out.near) - unprocessed
            rows.append([name, *echo, mean_and_error(gain, ".2f"), mean_and_error(oracle)])
    print_table(["mean ± standard error", *COLUMNS], rows)

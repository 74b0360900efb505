"""How fast a user's own model is scored, as `compare` does it after training."""

import argparse
import tempfile
from pathlib import Path

import torch

from benchmarks.shared.processes import HERE, release_of, run_in
from benchmarks.shared.report import positive, print_table
from diffaec.config import SAMPLE_RATE
from diffaec.scenes import Corpus, Dice, Folders, PaperScenes

# It uses only what every release with `score` has. The first call loads the measures' libraries, and is not timed.
_SCORE = """
import sys, time, torch, diffaec
from diffaec.evaluation import score
from diffaec.scenes import Scenes
scenes, model = Scenes(*torch.load(sys.argv[1])), diffaec.load(sys.argv[2])
score(Scenes(*(signal[:1, :16000] for signal in scenes)), {"mine": model})
began = time.process_time()
score(scenes, {"mine": model})
print(time.process_time() - began)
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", nargs="+", default=["default-2", "paper"], metavar="NAME_OR_PATH")
    parser.add_argument("--against", type=Path, metavar="DIR", help="a checkout of another release")
    parser.add_argument("--scenes", type=positive, default=24)
    parser.add_argument("--seconds", type=positive, default=8, help="of each scene")


def run(options: argparse.Namespace) -> None:
    corpus = Corpus(Folders.under(options.data), options.split)
    scenes = PaperScenes(corpus)(Dice([0], options.scenes, options.seconds * SAMPLE_RATE))
    checkouts = ({release_of(options.against): options.against} if options.against else {}) | {"this version": HERE}
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        torch.save(tuple(scenes), path := Path(folder) / "scenes.pt")
        for model in options.model:
            given = Path(model).resolve() if Path(model).is_file() else model
            costs = [float(run_in(checkout, "-c", _SCORE, path, given)) for checkout in checkouts.values()]
            per_second = (f"{cost / (options.scenes * options.seconds):.3f}" for cost in costs)
            rows.append([model, *per_second, *(f"{cost / costs[-1]:.1f}" for cost in costs[:-1])])
    print_table(
        ["seconds of a core for each second of audio", *checkouts, *["times as fast"] * (len(checkouts) - 1)], rows
    )

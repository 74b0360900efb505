"""How fast a user's own model is scored, as `compare` does it after training."""

import argparse
import time

import torch

import diffaec
from benchmarks.shared.report import positive, print_table
from diffaec.config import SAMPLE_RATE
from diffaec.evaluation import score
from diffaec.scenes import Corpus, Dice, Folders, PaperScenes, Scenes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", nargs="+", default=["default", "paper"], metavar="NAME_OR_PATH")
    parser.add_argument("--scenes", type=positive, default=24)
    parser.add_argument("--seconds", type=positive, default=8, help="of each scene")


def run(options: argparse.Namespace) -> None:
    torch.set_num_threads(1)
    corpus, rows = Corpus(Folders.under(options.data), options.split), []
    scenes = PaperScenes(corpus)(Dice([0], options.scenes, options.seconds * SAMPLE_RATE))
    for name in options.model:
        systems = {"mine": diffaec.load(name)}
        score(Scenes(*(signal[:1, :SAMPLE_RATE] for signal in scenes)), systems)  # loads the measures' libraries
        began = time.process_time()
        score(scenes, systems)
        rows.append([name, f"{(time.process_time() - began) / (options.scenes * options.seconds):.3f}"])
    print_table(["model", "seconds of a core for each second of audio"], rows)

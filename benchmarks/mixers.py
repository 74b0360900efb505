"""Does a model's lead hold on scenes that other code mixed? From the plain mixer to ours, one choice at a time."""

import argparse
import dataclasses

from benchmarks.shared import paper_measures as measures
from benchmarks.shared.plain_mixer import Choices
from benchmarks.shared.report import mean_and_error, positive, print_table
from diffaec.corpora.corpus import Corpus, Folders
from diffaec.training.hardware import choose_device


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", nargs=2, default=["paper", "paper-joint"], metavar="NAME_OR_PATH")
    parser.add_argument("--scenes", type=positive, default=50)


def run(options: argparse.Namespace) -> None:
    models = [measures.load(name, choose_device(options.device)) for name in options.model]
    corpus = Corpus(Folders.under(options.data), options.split)
    each = {field.name: True for field in dataclasses.fields(Choices)}
    mixers = {"plain": Choices()} | {name.replace("_", " "): Choices(**{name: True}) for name in each}

    def rows(label: str, choices: Choices) -> tuple[list[str], list[str]]:
        scenes = measures.draw_plain_trial(corpus, options.scenes, choices).scenes
        first, second = (measures.all_measures(aec, measures.with_network(aec, scenes), scenes) for aec in models)
        means = [f"{first[key].nanmean():.2f}" for key in first]
        return [label, *means], [label, *(mean_and_error(second[key] - first[key], "+.2f") for key in first)]

    means, leads = zip(*(rows(*case) for case in (mixers | {"all four": Choices(**each)}).items()), strict=True)
    print_table([options.model[0], *measures.MEASURES], means)
    print_table([f"the lead of {options.model[1]}", *measures.MEASURES], leads)

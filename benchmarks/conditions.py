"""The paper's measures away from its own conditions: another mixer, other voices, other levels."""

import argparse
import copy
import itertools
from collections.abc import Iterator

from benchmarks.shared import paper_measures as measures
from benchmarks.shared.report import mean_and_error, positive, print_table
from diffaec import metrics
from diffaec.corpora.corpus import Corpus, Folders
from diffaec.scenes.mixing import Scenes, rms
from diffaec.training.hardware import choose_device


def scaled(scenes: Scenes, far_db: float = 0, mic_db: float = 0) -> Scenes:
    gain = 10 ** (mic_db / 20)
    return Scenes(*(signal * gain for signal in scenes))._replace(far=scenes.far * 10 ** (far_db / 20))


def with_talker_at(scenes: Scenes, decibels: float) -> Scenes:
    near = scenes.near * rms(scenes.echo) / rms(scenes.near) * 10 ** (decibels / 20)
    return scenes._replace(mic=near + scenes.echo + scenes.noise, near=near)


def conditions(corpus: Corpus, count: int) -> Iterator[tuple[str, Scenes]]:
    yield "the plain mixer", measures.draw_plain_trial(corpus, count).scenes
    usual = measures.draw_trial(corpus, count).scenes
    yield "our mixer", usual
    if corpus.voices:
        other = copy.copy(corpus)
        other.speech = corpus.voices
        yield "`voices`", measures.draw_trial(other, count).scenes
    yield "talker 15 dB over the echo", with_talker_at(usual, 15)
    yield "talker 15 dB under the echo", with_talker_at(usual, -15)
    yield "both signals 15 dB quieter", scaled(usual, -15, -15)
    yield "microphone 12 dB louder", scaled(usual, 0, 12)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", nargs="+", default=["paper", "paper-joint"], metavar="NAME_OR_PATH")
    parser.add_argument("--scenes", type=positive, default=50)
    parser.add_argument("--plain", action="store_true", help="only the plain mixer")


def run(options: argparse.Namespace) -> None:
    models = {name: measures.load(name, choose_device(options.device)) for name in options.model}

    def rows() -> Iterator[list[str]]:
        each = conditions(Corpus(Folders.under(options.data), options.split), options.scenes)
        for label, scenes in itertools.islice(each, 1 if options.plain else None):
            unprocessed = metrics.pesq(scenes.near, scenes.mic)
            for name, aec in models.items():
                *decibels, pesq = measures.all_measures(aec, measures.with_network(aec, scenes), scenes).values()
                yield [label, name, *map(mean_and_error, decibels), mean_and_error(pesq - unprocessed, ".2f")]

    print_table(["mean ± standard error", "model", "filter ERLE", "ERLE", "S_PF", "ΔPESQ"], rows())

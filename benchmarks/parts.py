"""What each part of a device model buys: the same weights, with one part switched off at a time."""

import argparse
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import diffaec
from benchmarks import real
from benchmarks.faults import FIGURES, cells, score_faults
from benchmarks.shared.fault_cases import FAULTS, Fault
from benchmarks.shared.peers import System, open_stream, ours
from benchmarks.shared.real_calls import read_calls
from benchmarks.shared.report import positive, print_table
from diffaec.corpora.corpus import Corpus, Folders, with_clean_speech
from diffaec.models.model_file import reconfigured

CHANGES: dict[str, dict[str, Any]] = {
    "whole": {},
    "no delay tracking": {"delay_blocks": 1},
    "no slow filter": {"slow_memory": 0.0},
    "no allowance for holes": {"holes": False},
    "no muting of replies": {"replies": False},
    "no mutes but digital silence": {"noisy_mute": False},
    "no drift model": {"drift_gain": 0.0},
    "no loudspeaker curve": {"loudspeaker": False},
    "no repair of clipping": {"declip": False},
    "no learned control": {"learned_control": False},
    "no overshoot guard": {"guard": False},
    "no second echo": {"second_partitions": 0},
}
CASES = [
    FAULTS[0],
    Fault("delay 600 ms", delay_ms=600),
    Fault("clocks +150 ppm", ppm=150),
    Fault("gain falls 30 dB", 6, first_mic_db=30, mic_db=-30),
    Fault("loudspeaker saturates", saturation_db=9),
    Fault("microphone clips", clip_db=12),
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", default="default", metavar="NAME_OR_PATH")
    parser.add_argument("--real", choices=["valid", "hard", "test"], help="the real calls, if not those of --split")
    parser.add_argument("--calls", type=positive, default=8, help="for each fault")


def run(options: argparse.Namespace) -> None:
    aec = diffaec.load(options.model)
    variants: dict[str, System] = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, change in CHANGES.items():
            reconfigured(aec, change).save(Path(folder) / "model.safetensors")
            variants[name] = partial(ours, open_stream(Path(folder) / "model.safetensors", options.device))
    calls = read_calls(options.data, options.real or options.split)
    corpus = with_clean_speech(Corpus(Folders.under(options.data), options.split))
    faults = dict(score_faults(corpus, CASES, options.calls, variants))
    rows = [
        [
            name,
            *real.cells(real.score_all({name: system}, calls))[name],
            *(cell for case in CASES for cell in cells(faults[case][name])),
        ]
        for name, system in variants.items()
    ]
    print_table(["", *real.COLUMNS, *(f"{case.name}: {figure}" for case in CASES for figure in FIGURES)], rows)

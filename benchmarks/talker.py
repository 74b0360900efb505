"""Real echo under a known talker: a voice is added to the second half of each far-end-only call."""

import argparse
import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from benchmarks.shared.peers import System, add_choice_of_systems, chosen_systems, for_one_call, unprocessed
from benchmarks.shared.real_calls import read_calls
from benchmarks.shared.report import positive, print_table
from diffaec import metrics
from diffaec.corpora.calls import FAR_END_ONLY
from diffaec.corpora.corpus import CleanSpeech, Recordings
from diffaec.evaluation.calls import Call

LEVELS_DB = (0, -10)
MUTED_DB = -10
COLUMNS = ("PESQ", "worst PESQ", "level, dB", "worst level, dB", "muted")

Mixture = tuple[Call, np.ndarray]  # and the voice that ends it


def mixtures(data: Path, split: str, voices_each: int, level_db: float) -> list[Mixture]:
    """For `valid`, the calls of `hard` too. The voices are the same at every level."""
    splits = [split, "hard"] if split == "valid" and (data / "real" / "hard").is_dir() else [split]
    calls = [call for name in splits for call in read_calls(data, name) if call.scenario == FAR_END_ONLY]
    voices, rng, found = CleanSpeech(Recordings(data / "voices", split)), np.random.default_rng(0), []
    for call in sorted(calls, key=lambda call: len(call.mic)):
        samples = min(len(call.mic) // 2, metrics.LONGEST_PESQ_SECONDS * 16000)
        for group in voices.pick_by_length(rng, voices_each):
            voice = voices.excerpt(rng, group, samples)
            voice *= call.mic[-samples:].std() / voice.std() * 10 ** (level_db / 20)
            found.append((dataclasses.replace(call, mic=call.mic + np.pad(voice, (len(call.mic) - samples, 0))), voice))
    return found


def score_all(system: System, mixed: Sequence[Mixture]) -> np.ndarray:
    """PESQ and the talker's level (mixtures, 2)."""
    scores = []
    for call, voice in mixed:
        out = for_one_call(system)(call.mic, call.far)
        pair = torch.from_numpy(voice), torch.from_numpy(out[-len(voice) :])
        scores.append((metrics.pesq(*pair).nan_to_num(1.0).item(), metrics.talker_level(*pair).item()))
    return np.array(scores)


def cells(scores: np.ndarray) -> list[str]:
    pesq, level = scores.T
    muted = f"{(level < MUTED_DB).sum()} of {len(level)}"
    return [f"{pesq.mean():.2f}", f"{pesq.min():.2f}", f"{level.mean():.1f}", f"{level.min():.1f}", muted]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_choice_of_systems(parser)
    parser.add_argument("--voices", type=positive, default=3, help="for each call")
    parser.add_argument("--each", action="store_true", help="also list every call, to find the worst")
    parser.set_defaults(split="valid")


def run(options: argparse.Namespace) -> None:
    contestants = {} if options.no_peers else {"no canceller": unprocessed}
    contestants |= chosen_systems(options)
    for level_db in LEVELS_DB:
        mixed = mixtures(options.data, options.split, options.voices, level_db)
        scores = {name: score_all(system, mixed) for name, system in contestants.items()}
        if options.each:
            rows = zip(mixed, *scores.values(), strict=True)
            print_table(
                ["PESQ / level, dB", *scores],
                (
                    [Path(call.name).stem, *(f"{pesq:.2f} / {level:.1f}" for pesq, level in row)]
                    for (call, _), *row in rows
                ),
            )
        print_table([f"talker at {level_db} dB", *COLUMNS], ([name, *cells(found)] for name, found in scores.items()))

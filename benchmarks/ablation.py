"""Separate, detached and joint training, with everything else the same; and the loss as a second factor."""

import argparse
import dataclasses
import itertools
from pathlib import Path

import numpy as np
import torch

from benchmarks.shared import paper_measures as measures
from benchmarks.shared.paper_measures import MEASURES
from benchmarks.shared.report import paired_difference, positive, print_table
from diffaec.scenes.corpus import Corpus, Folders
from diffaec.training.hardware import Workers, choose_device, keep_freed_memory
from diffaec.training.loop import train
from diffaec.training.recipe import Recipe

MODES = ("separate", "detached", "joint")
LOSSES = {"KL": {"kl": 1.0}, "compressed": {"compressed": 1.0, "filter_erle": 0.01}}
SMALL = Recipe(
    model={"width": 128},
    loose_share=0.0,
    batch=16,
    chunk_blocks=40,
    steps=200,
    valid_scenes=8,
    valid_every=10**6,
)
FULL = dataclasses.replace(SMALL, model={}, batch=64, steps=10_000, valid_scenes=32)
PRETRAINING = 4  # the common start is trained separately, for this many times a run's steps


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("runs/ablation"), metavar="DIR", help="runs resume from here")
    parser.add_argument("--full", action="store_true", help="the paper's network and long runs, for a GPU")
    parser.add_argument("--steps", type=positive, help="of each run")
    parser.add_argument("--seeds", type=positive, default=3)
    parser.add_argument("--scenes", type=positive, help="to test on; 24, or 100 with --full")
    parser.add_argument("--eager", action="store_true", help="do not compile, which pays only in longer runs")


def run(options: argparse.Namespace) -> None:
    keep_freed_memory()
    base = FULL if options.full else SMALL
    base = dataclasses.replace(base, steps=options.steps or base.steps, fuse=not options.eager)
    folders, workers = Folders.under(options.data), Workers(choose_device(options.device))
    trial = measures.draw_trial(Corpus(folders, options.split), options.scenes or (100 if options.full else 24))
    # Longer runs have a longer start, so they cannot go on from shorter ones.
    out_folder = options.out / f"{base.steps}-steps"
    start = out_folder / "start"
    train(dataclasses.replace(base, mode="separate", steps=PRETRAINING * base.steps), folders, start, workers)

    results: dict[tuple[str, str], dict[str, np.ndarray]] = {}
    rows = []
    for loss, mode in itertools.product(LOSSES, MODES):
        scores, curves, seconds = [], [], []
        for seed in range(1, options.seeds + 1):
            recipe = dataclasses.replace(
                base,
                mode=mode,
                loss=LOSSES[loss],
                seed=seed,
                start=str(start / "model.safetensors"),
                warmup_steps=10,
            )
            done = train(recipe, folders, out_folder / f"{loss}-{mode}-{seed}", workers)
            aec = done.average
            out = measures.with_network(aec, trial.scenes)
            scores.append(measures.all_measures(aec, out, trial.scenes))
            curves.append(measures.erle_curves(trial, out.echo))
            seconds.append(done.progress.seconds / recipe.steps)
        found = results[loss, mode] = {name: np.stack([score[name].numpy() for score in scores]) for name in MEASURES}
        recovery = measures.recovery_seconds(torch.cat(curves))
        rows.append(
            [
                loss,
                mode,
                *(f"{np.nanmean(found[name]):.2f}" for name in MEASURES),
                f"{recovery:.1f}",
                f"{min(seconds):.2f}",
            ]
        )
    print_table(["loss", "mode", *MEASURES, "recovery, s", "s per step"], rows)

    pairs = [((loss, a), (loss, b)) for loss in LOSSES for b, a in itertools.combinations(MODES, 2)]
    pairs += [(("compressed", mode), ("KL", mode)) for mode in MODES]
    print_table(
        ["paired difference [95 %]", *MEASURES],
        (
            [
                f"{' '.join(a)} − {' '.join(b)}",
                *(paired_difference(results[a][name], results[b][name]) for name in MEASURES),
            ]
            for a, b in pairs
        ),
    )

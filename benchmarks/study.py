"""Separate, detached and joint training, by `diffaec.evaluation.compare`: horizons, equal compute, and the loss."""

import argparse
import dataclasses
import itertools
from pathlib import Path
from typing import Any

import numpy as np

import diffaec
from benchmarks.shared import gradient_reach
from benchmarks.shared import paper_measures as measures
from benchmarks.shared.report import paired_difference, positive, print_table
from diffaec.config import SAMPLE_RATE
from diffaec.evaluation import compare
from diffaec.scenes import Corpus, Folders
from diffaec.training.checkpoint import CHECKPOINT
from diffaec.training.hardware import Workers, choose_device, keep_freed_memory
from diffaec.training.loop import train
from diffaec.training.recipe import BEST_MODEL, Recipe, read_recipe, recipe_of

SCENE_BLOCKS = 1024
RECOVERY_BLOCKS = 125  # 2 s
HORIZONS = {"0.25 s": 16, "1 s": 64, "4 s": 256}
MODES = ("separate", "detached", "joint")
MIXERS = {"our mixer": measures.draw_trial, "the plain mixer": measures.draw_plain_trial}
COLUMNS = (*measures.MEASURES, "steady", "recovering")
SMALL_DEVICE = {"partitions": 8, "delay_blocks": 1, "drift_gain": 0.0, "bands": 24, "width": 48, "channels": 8}
MODELS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {  # by default, and with --full
    "paper": ({"width": 96}, {}),
    "device": ({"architecture": "device"} | SMALL_DEVICE, {"architecture": "device"}),
    "loss": ({"width": 128}, {}),
}
# The rate never falls, and the weights are averaged instead. So a run can be judged wherever it stands.
BASE = Recipe(
    scenes="varied",
    loss={"compressed": 1.0, "filter_erle": 0.01},
    batch=12,
    optimizer="soap",
    learning_rate=2e-3,
    warmup_steps=10,
    decay_share=0.0,
    average_memory=0.97,
    valid_scenes=8,
    valid_every=100,
)
FOR_THE_LOSS = Recipe(batch=16, valid_scenes=8)


def _with_horizon(recipe: Recipe, mode: str, horizon: str) -> Recipe:
    return dataclasses.replace(
        recipe, mode=mode, chunk_blocks=HORIZONS[horizon], scene_chunks=SCENE_BLOCKS // HORIZONS[horizon]
    )


def ways(family: str, base: Recipe) -> dict[str, Recipe]:
    """The first is what the others are compared with. A device canceller learns its controls only if joint."""
    if family == "loss":
        both = itertools.product(MODES, (("KL", base.loss), ("compressed", BASE.loss)))
        return {
            f"{mode}, {name}": dataclasses.replace(base, mode=mode, loss=loss, warmup_steps=10)
            for mode, (name, loss) in both
        }
    found = {mode: _with_horizon(base, mode, "1 s") for mode in ("detached", "separate")}
    if family == "device":
        found["joint, 1 s, classical control"] = _with_horizon(base, "joint", "1 s")
        base = dataclasses.replace(base, model={"learned_control": True})
    else:  # tells what a long chunk does by itself from what the filter's gradient does in it
        found["detached, 4 s"] = _with_horizon(base, "detached", "4 s")
    return found | {f"joint, {name}": _with_horizon(base, "joint", name) for name in HORIZONS}


def _scores(aec: diffaec.Canceller, trial: measures.Trial) -> np.ndarray:
    """(COLUMNS, scenes). The last two are the filter's ERLE in the 2 s before its path changes and the 2 s after."""
    out = measures.with_network(aec, trial.scenes)
    around = measures.erle_curves(trial, out.echo)[:, measures.BEFORE - RECOVERY_BLOCKS :].split(RECOVERY_BLOCKS, -1)
    found = measures.all_measures(aec, out, trial.scenes) | {
        "steady": around[0].mean(-1),
        "recovering": around[1].mean(-1),
    }
    return np.stack([found[name].numpy() for name in COLUMNS])


def _compared(models: dict[str, list[diffaec.Canceller]], trial: measures.Trial) -> dict[str, list[str]]:
    """Each way's `COLUMNS`, as its gain over the first; with the compressed loss, over its own mode under KL."""
    scores, rows = {way: np.stack([_scores(aec, trial) for aec in seeds], 1) for way, seeds in models.items()}, {}
    for way, own in scores.items():
        other = way.replace("compressed", "KL") if way.endswith(", compressed") else next(iter(scores))
        pairs = zip(own, scores[other], strict=True)
        rows[way] = [f"{np.nanmean(a):.2f}" if way == other else paired_difference(a, b) for a, b in pairs]
    return rows


def _print(family: str, found: dict[str, dict[str, list[str]]], steps: dict[str, float]) -> None:
    """`found` is by budget and mixer. One table has every measure, and the other only the filter's ERLE."""
    if family == "loss":
        gains = next(iter(found.values())).items()
        rows = ([way.split(",")[0], *cells[: len(measures.MEASURES)]] for way, cells in gains if "compressed" in way)
        return print_table(["compressed spectra plus filter ERLE, over KL", *measures.MEASURES], rows)
    main = found.pop(title := "equal compute, our mixer")
    print_table([f"{family}, {title}", "steps", *COLUMNS], ([way, f"{steps[way]:.0f}", *main[way]] for way in main))
    print_table(
        [f"{family}: gain in filter ERLE, dB", *found],
        ([way, *(each[way][0] for each in found.values())] for way in list(main)[1:]),
    )


def _study(family: str, options: argparse.Namespace) -> None:
    usual = (4000, 3600, 100) if options.full else (200, 0, 24) if family == "loss" else (120, 240, 16)
    steps, seconds, scenes = (
        given or otherwise
        for given, otherwise in zip((options.steps, options.seconds, options.scenes), usual, strict=True)
    )
    base = FOR_THE_LOSS if family == "loss" else _with_horizon(BASE, "joint", "1 s")
    base = dataclasses.replace(base, batch=64 if options.full else base.batch, fuse=not options.eager)
    folders, out = (
        Folders.under(options.data),
        options.out / f"{family}-{'full' if options.full else 'small'}-{steps}-steps",
    )
    model = MODELS[family][options.full]
    if family == "device":  # the band network with no optional part, as in a recipe of format 1
        model = recipe_of({"format_version": 1, "model": model | {"learned_control": False}}).model
    first = dataclasses.replace(
        base, mode="separate", model=model, steps=(4 if family == "loss" else 8) * steps, valid_every=10**9
    )
    train(first, folders, out / "start", Workers(choose_device(options.device)))

    start = str(out / "start" / BEST_MODEL)
    recipes = ways(family, dataclasses.replace(base, start=start))
    for path in options.recipes:
        if (own := read_recipe(path)).model.get("architecture", "paper") == family:
            recipes[path.name] = dataclasses.replace(own, start=own.start or start, decay_share=0.0)
    trials = {mixer: draw(Corpus(folders, options.split), scenes) for mixer, draw in MIXERS.items()}  # type: ignore[operator]
    budgets: dict[str, dict[str, Any]] = {"equal steps": {"steps": steps}, "equal compute": {"seconds": seconds}}
    compared: dict[str, dict[str, list[str]]] = {}
    for name, budget in list(budgets.items())[: 1 if family == "loss" else 2]:
        settings: dict[str, Any] = {"data": folders, "seeds": options.seeds, "devices": [options.device] * options.jobs}
        result = compare(recipes, out=out / name.replace(" ", "-"), test_scenes=1, **settings | budget)
        last = {way: [diffaec.load(folder / CHECKPOINT) for folder in each] for way, each in result.folders.items()}
        taken = {way: float(np.mean([curve[-1]["step"] for curve in seeds])) for way, seeds in result.curves.items()}
        compared |= {f"{name}, {mixer}": _compared(last, trial) for mixer, trial in trials.items()}
    _print(family, compared, taken)
    if options.seeds == 1:
        print("\nThe intervals are over scenes only: one seed says nothing of the seeds' spread.")
    if family != "loss":
        watched = measures.draw_trial(Corpus(folders, "valid"), -(-scenes // 2)).scenes
        reaches = {
            mode: gradient_reach.gradient_by_reach(last["joint, 1 s"][0], dataclasses.replace(base, mode=mode), watched)
            for mode in ("joint", "detached")
        }
        print_table(
            [
                f"{family}: share of the gradient added up to",
                *(f"{n * 256 / SAMPLE_RATE:.2g} s" for n in gradient_reach.REACHES),
            ],
            ([mode, *(f"{size:.3f}" for size in found)] for mode, found in reaches.items()),
        )
    print(f"\nThe learning curves are under {out}")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("runs/study"), metavar="DIR", help="runs resume from here")
    parser.add_argument("--full", action="store_true", help="full-size networks and long runs, for a GPU")
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--recipes", nargs="+", type=Path, default=[], metavar="TOML", help="your own, to compare too")
    parser.add_argument("--steps", type=positive, help="at which runs are compared; 120, or 4000 with --full")
    parser.add_argument("--seconds", type=float, help="of training, likewise; 240, or 3600 with --full")
    parser.add_argument("--seeds", type=positive, default=3)
    parser.add_argument("--scenes", type=positive, help="to test on; 16, or 100 with --full")
    parser.add_argument("--jobs", type=positive, default=1, help="runs at once")
    parser.add_argument("--eager", action="store_true", help="do not compile, which pays only in longer runs")


def run(options: argparse.Namespace) -> None:
    keep_freed_memory()
    for path in options.recipes:
        if read_recipe(path).model.get("architecture", "paper") not in options.only:
            raise ValueError(f"--only leaves out the architecture of {path}")
    for family in options.only:
        _study(family, options)

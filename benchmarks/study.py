"""Joint or separate, at length: three gradient horizons, equal steps and equal compute, two mixers, two cancellers."""

import argparse
import dataclasses
import multiprocessing
import re
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks.shared import study_runs as runs
from benchmarks.shared.paper_measures import BLOCK_SECONDS
from benchmarks.shared.report import paired_difference, positive, print_table
from diffaec.scenes.corpus import Folders
from diffaec.storage.files import atomic_write
from diffaec.training.checkpoint import CHECKPOINT
from diffaec.training.recipe import Recipe, read_recipe

SCENE_BLOCKS = 1024
HORIZONS = {"0.25 s": 16, "1 s": 64, "4 s": 256}
SMALL_DEVICE = {"partitions": 8, "delay_blocks": 1, "drift_gain": 0.0, "bands": 24, "width": 48, "channels": 8}
MODELS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {  # by default, and with --full
    "paper": ({"width": 96}, {}),
    "device": ({"architecture": "device"} | SMALL_DEVICE, {"architecture": "device"}),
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
    valid_scenes=1,
    valid_every=10**9,
)
PRETRAINING = 8  # the common start is trained separately, for this many times the steps that runs are compared at

Records = dict[str, list[dict[str, Any]]]  # of each way of training, one for each seed


def _with_horizon(recipe: Recipe, mode: str, blocks: int) -> Recipe:
    return dataclasses.replace(recipe, mode=mode, chunk_blocks=blocks, scene_chunks=SCENE_BLOCKS // blocks)


def ways(family: str, base: Recipe) -> dict[str, Recipe]:
    """The first is what the others are compared with. A device canceller learns its controls only if joint."""
    classical = dataclasses.replace(base, model={"learned_control": False}) if family == "device" else base
    found = {mode: _with_horizon(classical, mode, HORIZONS["1 s"]) for mode in ("detached", "separate")}
    if family == "device":
        found["joint, 1 s, classical control"] = _with_horizon(classical, "joint", HORIZONS["1 s"])
    else:  # tells what a long chunk does by itself from what the filter's gradient does in it
        found["detached, 4 s"] = _with_horizon(base, "detached", HORIZONS["4 s"])
    return found | {f"joint, {name}": _with_horizon(base, "joint", blocks) for name, blocks in HORIZONS.items()}


def _tables(family: str, records: Records) -> None:
    def scores(way: str, budget: str, mixer: str, column: str) -> np.ndarray:
        return np.array([record[budget][mixer][column] for record in records[way]])

    reference = next(iter(records))
    for budget in runs.BUDGETS:
        for mixer in runs.MIXERS:
            rows = []
            for way, seeds in records.items():
                pairs = [[scores(each, budget, mixer, column) for each in (way, reference)] for column in runs.COLUMNS]
                cells = [f"{np.nanmean(a):.2f}" if way == reference else paired_difference(a, b) for a, b in pairs]
                steps = np.mean([record[budget]["step"] for record in seeds])
                rows.append([way if way == reference else f"{way}: gain [95 %]", f"{steps:.0f}", *cells])
            print_table([f"{family}, {budget}, {mixer}", "steps", *runs.COLUMNS], rows)


def _figure(records: dict[str, Records], reaches: dict[str, dict[str, list[float]]], path: Path) -> None:
    figure = Figure(figsize=(13, 3.6 * len(records)), layout="constrained")
    horizons = np.array(runs.REACHES) * BLOCK_SECONDS
    for (family, found), row in zip(records.items(), figure.subplots(len(records), 3, squeeze=False), strict=True):
        for axes, key, label in zip(row, ("step", "seconds"), ("steps", "seconds of training"), strict=False):
            for way, seeds in found.items():
                curves = [[(at[key], np.mean(at["filter ERLE"])) for at in record["curve"]] for record in seeds]
                places = np.array(curves[0])[:, 0]
                axes.semilogx(places, np.mean([np.interp(places, *np.array(c).T) for c in curves], 0), ".-", label=way)
            axes.set(xlabel=label, ylabel="filter ERLE, dB", title=family)
        for mode, sizes in reaches[family].items():
            row[2].loglog(horizons, sizes, ".-", label=mode)
        row[2].set(xlabel="horizon, s", ylabel="share of the gradient that it adds", title=family)
        row[2].set_xticks(horizons, [f"{seconds:.2g}" for seconds in horizons])
        row[2].minorticks_off()
        for axes in row[1:]:
            axes.legend(fontsize=8)
    with atomic_write(path) as temporary:
        figure.savefig(temporary, format="png", dpi=90)


def _each(jobs: int, work: Callable[..., Any], arguments: Iterable[tuple[Any, ...]]) -> list[Any]:
    if jobs == 1:
        return [work(*each) for each in arguments]
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        return list(pool.map(work, *zip(*arguments, strict=True)))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("runs/study"), metavar="DIR", help="runs resume from here")
    parser.add_argument("--full", action="store_true", help="full-size networks and long runs, for a GPU")
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--recipes", nargs="+", type=Path, default=[], metavar="TOML", help="your own, to compare too")
    parser.add_argument("--steps", type=positive, help="at which runs are compared; 120, or 4000 with --full")
    parser.add_argument("--seconds", type=float, help="of training, likewise; 240, or 3600 with --full")
    parser.add_argument("--seeds", type=positive, default=3)
    parser.add_argument("--scenes", type=positive, help="to test on; 16, or 100 with --full")
    parser.add_argument("--jobs", type=positive, default=1, help="runs at once, on one thread each")
    parser.add_argument("--eager", action="store_true", help="do not compile, which pays only in longer runs")


def run(options: argparse.Namespace) -> None:
    given, usual = (
        (options.steps, options.seconds, options.scenes),
        (4000, 3600, 100) if options.full else (120, 240, 16),
    )
    steps, seconds, scenes = (value or otherwise for value, otherwise in zip(given, usual, strict=True))
    plan = runs.Plan(Folders.under(options.data), options.split, options.device, steps, seconds, scenes, options.seeds)
    base = dataclasses.replace(BASE, batch=64 if options.full else BASE.batch, fuse=not options.eager)
    own = {path.stem: read_recipe(path) for path in options.recipes}
    if unused := [
        name for name, recipe in own.items() if recipe.model.get("architecture", "paper") not in options.only
    ]:
        raise ValueError(f"--only leaves out the architecture of {', '.join(unused)}")
    out = options.out / f"{'full' if options.full else 'small'}-{plan.steps}-steps-{plan.seconds:g}-seconds"

    def folder(family: str, way: str) -> Path:
        return out / family / re.sub(r"[^\w.]+", "-", way)

    def first(family: str) -> Recipe:
        model = MODELS[family][options.full] | ({"learned_control": False} if family == "device" else {})
        recipe = dataclasses.replace(base, model=model, steps=PRETRAINING * plan.steps)
        return _with_horizon(recipe, "separate", HORIZONS["1 s"])

    starts = _each(
        options.jobs, runs.common_start, [(plan, first(name), out / name / "start") for name in options.only]
    )
    recipes: dict[tuple[str, str], Recipe] = {}
    for family, start in zip(options.only, starts, strict=True):
        model = {"learned_control": True} if family == "device" else {}
        found = ways(family, dataclasses.replace(base, start=start, model=model))
        for name, recipe in own.items():
            if recipe.model.get("architecture", "paper") == family:
                found[f"{name}.toml"] = dataclasses.replace(recipe, start=recipe.start or start, decay_share=0.0)
        recipes |= {(family, way): recipe for way, recipe in found.items()}
    done = _each(options.jobs, runs.all_seeds, [(plan, recipe, folder(*key)) for key, recipe in recipes.items()])

    records: dict[str, Records] = {family: {} for family in options.only}
    for (family, way), seeds in zip(recipes, done, strict=True):
        records[family][way] = seeds
    reaches = {}
    for family, found_records in records.items():
        _tables(family, found_records)
        trained = folder(family, "joint, 1 s") / "seed-1" / CHECKPOINT
        modes = {mode: dataclasses.replace(base, mode=mode) for mode in ("joint", "detached")}
        reaches[family] = {mode: runs.gradient_by_reach(plan, recipe, trained) for mode, recipe in modes.items()}
        print_table(
            [f"{family}: share of the gradient added up to", *(f"{n * BLOCK_SECONDS:.2g} s" for n in runs.REACHES)],
            ([mode, *(f"{size:.3f}" for size in found)] for mode, found in reaches[family].items()),
        )
    _figure(records, reaches, out / "study.png")
    print(f"\nThe curves are in {out / 'study.png'}")

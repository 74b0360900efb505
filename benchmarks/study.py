"""Separate, detached or joint training? With data it trains and scores each; without, it prints the stored rows."""

import argparse
import csv
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.shared import paper_measures as measures
from benchmarks.shared.report import positive, print_table
from diffaec.evaluation import compare, score, summary, tables
from diffaec.evaluation.measures import MEASURES
from diffaec.scenes import Corpus, Folders, Scenes
from diffaec.storage.files import atomic_write
from diffaec.training.hardware import keep_freed_memory
from diffaec.training.recipe import BEST_MODEL

STORED = Path(__file__).with_name("study_rows")
START, MODES = "start", ("separate", "detached", "joint")
# For each shipped model to start from: the recipe that trains it further, and the changes to that.
RECIPES: dict[str, tuple[str, dict[str, Any]]] = {
    "paper": ("paper-joint", {}),
    "default": ("default", {"start": "default", "learning_rate": 3e-4, "warmup_steps": 20}),
}
# One precision, so that only the mode differs. One validation, at the end, so that no checkpoint is picked.
COMMON = {"precision": "float32", "valid_scenes": 2, "valid_every": 10**6}
SIZES = {"seconds": 600, "seeds": 5, "scenes": 30, "jobs": 1}

PLAIN = "plain mixer"  # the scenario of a simulated call
OF_THE_PAPER = {"filter ERLE": "filter_erle_db", "ERLE": "erle_db", "S_PF": "s_pf_db", "PESQ": "pesq"}
KEYS, NUMBERS = ("variant", "seed", "steps", "call", "scenario"), (*OF_THE_PAPER.values(), "echo_mos", "other_mos")
FIGURES = {  # of the table, for each kind of call
    "plain": ("filter ERLE, dB", summary.ERLE, "S_PF, dB", "PESQ"),
    "real": (*summary.RATINGS, summary.MEAN_MOS),
}

Row = dict[str, Any]


def plain_rows(model: str, scenes: Scenes) -> list[Row]:
    aec = measures.load(model, torch.device("cpu"))
    found = measures.all_measures(aec, measures.with_network(aec, scenes), scenes)
    return [
        {"call": f"scene {at}", "scenario": PLAIN} | {key: found[name][at].item() for name, key in OF_THE_PAPER.items()}
        for at in range(len(scenes.mic))
    ]


def measured(start: str, options: argparse.Namespace) -> Iterator[Row]:
    """A row for each model and call. The models are the start, and each mode's runs."""
    (recipe, changes), real = RECIPES[start], options.data / "real" / "valid"
    scenes = measures.draw_plain_trial(Corpus(Folders.under(options.data), "test"), options.scenes).scenes
    result = compare(
        recipe,
        {"mode": MODES},
        out=options.out / start,
        data=options.data,
        calls=real,
        seeds=options.seeds,
        seconds=options.seconds,
        devices=[options.device] * options.jobs,
        changes=COMMON | changes,
    )
    rated = [row | {"call": row["mic"]} for row in score(real, {START: start}).rows]
    for row in rated + plain_rows(start, scenes):
        yield row | {"variant": START, "seed": 0, "steps": 0}
    for mode, (variant, folders) in zip(MODES, result.folders.items(), strict=True):
        for seed, folder in enumerate(folders):
            rated = [row for row in result.rows if (row["variant"], row["seed"]) == (variant, seed)]
            for row in rated + plain_rows(str(folder / BEST_MODEL), scenes):
                yield row | {"variant": mode, "seed": seed, "steps": result.curves[variant][seed][-1]["step"]}


def write_rows(path: Path, rows: Iterator[Row]) -> None:
    """A real call goes by its file's name, so that the rows are the same wherever the data lies."""
    lines: list[Any] = [KEYS + NUMBERS]
    for row in rows:
        named = row | {"call": Path(row["call"]).name}
        numbers = (None if row.get(key) is None else round(row[key], 4) for key in NUMBERS)
        lines.append([*(named[key] for key in KEYS), *numbers])
    with atomic_write(path) as temporary:
        temporary.write_text(tables.as_csv(lines), encoding="utf-8")


def read_rows(path: Path) -> list[Row]:
    with path.open(newline="", encoding="utf-8") as file:
        return [row | {key: float(row.get(key) or "nan") for key in MEASURES} for row in csv.DictReader(file)]


def print_study(start: str, rows: list[Row]) -> None:
    """Each model's means, and the paired difference of each two modes."""
    by_model = [[row for row in rows if row["variant"] == name] for name in (START, *MODES)]
    pairs = {f"{later} − {earlier}": (later, earlier) for earlier, later in itertools.combinations(MODES, 2)}
    steps = [np.mean([int(row["steps"]) for row in own]) for own in by_model]
    lines = [["steps", *(f"{mean:.0f}" for mean in steps), *[""] * len(pairs)]]
    for kind, names in FIGURES.items():
        chosen = [[row for row in own if (row["scenario"] == PLAIN) == (kind == "plain")] for own in by_model]
        means = [figure for own in chosen for figure in summary.figures(own, "variant", "call")]
        differences = list(summary.figures(list(itertools.chain(*chosen[1:])), "variant", "call", pairs))
        for name in names:
            cells = [f"{each.value.mean:.2f}" for each in means if each.name == name]
            cells += [each.value.text(sign="+") for each in differences if each.name == name]
            lines.append([f"{kind}: {name}", *cells])
    print_table([f"from {start}", START, *MODES, *pairs], lines)
    if len({row["seed"] for row in rows}) == 1:
        print("\nThe intervals are over calls only: one seed says nothing of the seeds' spread.")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", nargs="+", choices=RECIPES, default=list(RECIPES), help="the models to start from")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="holds the runs and their rows; by default runs/study with --data, and else the stored rows",
    )
    parser.add_argument("--seconds", type=float, help="of training for each run")
    parser.add_argument("--seeds", type=positive)
    parser.add_argument("--scenes", type=positive, help="of the plain mixer")
    parser.add_argument("--jobs", type=positive, help="runs at once")
    parser.set_defaults(**SIZES)


def run(options: argparse.Namespace) -> None:
    if not options.data and (given := [name for name, usual in SIZES.items() if getattr(options, name) != usual]):
        raise ValueError(f"--{given[0]} has no effect on rows that are already made: give --data to train")
    options.out = options.out or (Path("runs/study") if options.data else STORED)
    for start in options.only:
        path = options.out / f"{start}.csv"
        if options.data:
            keep_freed_memory()
            write_rows(path, measured(start, options))
        elif not path.is_file():
            raise ValueError(f"there is no {path}: give --data to train")
        print_study(start, read_rows(path))

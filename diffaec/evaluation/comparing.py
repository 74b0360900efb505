"""Train variants in the same way, and score them on the same calls."""

import dataclasses
import itertools
import os
import re
import tempfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from diffaec.errors import PathName
from diffaec.evaluation import held_out, summary, tables
from diffaec.evaluation.calls import call_set
from diffaec.evaluation.runs import Job, train_all
from diffaec.evaluation.scoring import Scores, score
from diffaec.models.canceller import Canceller
from diffaec.models.own_parts import copy_of
from diffaec.scenes.corpus import Folders
from diffaec.scenes.demo_corpus import FOR_THE_DEMO, write_demo_corpus
from diffaec.storage.files import atomic_write
from diffaec.training.data import Data
from diffaec.training.recipe import Recipe, as_assignments, read_recipe

VALIDATIONS = 8  # on a learning curve, at the least
SMALL_FOR_THE_DEMO = ["model.width=64", "learning_rate=0.004", "steps=50"]
CURVES = {"loss": "validation loss", "filter_erle": "filter ERLE, dB", "output_erle": "output ERLE, dB"}


@dataclass
class Comparison(Scores):
    """Its `rows` have "variant", "seed" and "call" in place of "model" and "mic".

    Attributes:
        models: for each variant, the trained model of each seed.
        curves: likewise its validations, each with "step", "seconds", "loss", "filter_erle" and "output_erle".
        folders: likewise its run's folder.
    """

    models: dict[str, list[Canceller]] = field(default_factory=dict)
    curves: dict[str, list[list[dict[str, float]]]] = field(default_factory=dict)
    folders: dict[str, list[Path]] = field(default_factory=dict)

    def _figures(self) -> list[summary.Figure]:
        return list(summary.figures(self.rows, "variant", "call"))

    def plot(self, against: str = "step") -> Any:
        """The learning curves, against "step" or "seconds", as a matplotlib Figure. Each seed is a line."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(13, 3.8), layout="constrained")
        for axes, (key, label) in zip(figure.subplots(1, len(CURVES)), CURVES.items(), strict=True):
            for index, (variant, seeds) in enumerate(self.curves.items()):
                for number, curve in enumerate(seeds):
                    points = np.array([(at[against], at[key]) for at in curve]).reshape(-1, 2)
                    axes.plot(*points.T, ".-", color=f"C{index}", alpha=0.7, label=None if number else variant)
            axes.set(xlabel="steps" if against == "step" else "seconds of training", ylabel=label)
        axes.legend()
        return figure


def _variants(
    recipes: Any, vary: Mapping[str, Sequence[Any]], models: Mapping[str, Any]
) -> dict[str, tuple[Any, list[str], Any]]:
    """For each combination's name: its recipe, its assignments and its model."""
    if "seed" in vary:
        raise ValueError("every variant is trained with each seed: give their number as seeds")
    if short := [key for key, values in vary.items() if isinstance(values, str) or not values]:
        raise ValueError(f"expected a list of values for {short[0]}")
    recipes = vary.get("recipe", [recipes] if isinstance(recipes, str | os.PathLike | Recipe) else recipes)
    named = list(recipes.items() if isinstance(recipes, Mapping) else ((str(recipe), recipe) for recipe in recipes))
    if any(isinstance(value, Mapping) for values in vary.values() for value in values):
        raise ValueError('vary a table by its keys, such as "loss.kl", or give whole recipes')
    axes = [as_assignments([(key, value) for value in values]) for key, values in vary.items() if key != "recipe"]
    combinations, found = list(itertools.product(named, models.items() or [("", None)], *axes)), {}
    for (label, recipe), (model_name, model), *assignments in combinations:
        words = (
            [label] * (len(named) > 1) + [model_name] * bool(models) + [each.replace('"', "") for each in assignments]
        )
        found[" ".join(words) or label] = recipe, assignments, model
    if len(found) < len(combinations):
        raise ValueError("two variants have the same name")
    return found


def _with_budget(recipe: Any, usual: list[str], given: list[str], is_demo: bool) -> Recipe:
    """A short run also validates often enough to have a curve."""
    plain = read_recipe(recipe, given)
    demo = [*FOR_THE_DEMO, *SMALL_FOR_THE_DEMO[bool(plain.start or plain.stages) :]] * is_demo
    found = read_recipe(recipe, [*demo, *usual, *given])
    if found.stages or any(each.startswith("valid_every") for each in given):
        return found
    return dataclasses.replace(found, valid_every=min(found.valid_every, max(1, found.steps // VALIDATIONS)))


def _own_model(model: Any, seed: int) -> Canceller | None:
    """A function makes new weights for each seed. A model is copied, so that every run starts from it."""
    if model is None:
        return None
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        made = copy_of(model) if isinstance(model, Canceller) else model()
    if not isinstance(made, Canceller):
        raise TypeError(f"expected each model to be a diffaec.Canceller or to make one, got {type(made).__name__}")
    return made


def _folder_name(variant: str) -> str:
    plain = re.sub(r"[^\w.=+-]", "_", variant)[:100]
    return plain if plain == variant.lower() and plain.strip(".") else f"{plain}-{zlib.crc32(os.fsencode(variant)):08x}"


def _write(result: Comparison, out: Path, caption: str, against: str) -> None:
    rows = [list(result.rows[0]), *(row.values() for row in result.rows)] if result.rows else []
    for name, text in (("results.csv", tables.as_csv(rows)), ("table.md", f"{caption}\n\n{result.table()}")):
        with atomic_write(out / name) as temporary:
            temporary.write_text(text, encoding="utf-8", errors="backslashreplace")
    with atomic_write(out / "curves.png") as temporary:
        result.plot(against).savefig(temporary, format="png", dpi=90)


def compare(
    recipe: Any = "joint",
    vary: Mapping[str, Sequence[Any]] | None = None,
    *,
    out: PathName = "runs/compare",
    data: Any = None,
    calls: Any = None,
    speech: PathName | None = None,
    models: Mapping[str, Canceller | Callable[[], Canceller]] | None = None,
    seeds: int = 3,
    steps: int | None = None,
    seconds: float | None = None,
    devices: Sequence[str] = ("auto",),
    test_scenes: int | None = None,
    changes: Mapping[str, Any] | Sequence[str] = (),
) -> Comparison:
    """Train every variant with each seed, score all on the same calls, and write the results. A second call resumes.

    Args:
        recipe: a name or path; or several, in a list or by their labels, which are then variants.
        vary: the values of recipe keys, such as {"mode": ["separate", "joint"]}. Every combination is a variant.
        out: receives results.csv, table.md and curves.png, and a folder for each run.
        data: a folder of speech and rooms from which calls are simulated, or "demo".
        calls: a folder or Dataset. With `data`, the calls to score on. Without, those to train on and to hold out.
        speech: talkers for a folder's far-end-only calls.
        models: your own by their labels, which are then variants: each a canceller, or a function that makes one.
        seeds: how many times each variant is trained.
        steps: the budget of each run; by default its recipe's.
        seconds: or the budget as training time, without validation and the first step, which may compile.
        devices: to spread the runs over, such as ["cuda:0", "cuda:1"].
        test_scenes: how many simulated calls to score on; by default 24, and 8 of the demo.
        changes: to the keys of every variant's recipe.
    """
    is_demo, out = str(data) == "demo" and not os.path.isdir("demo"), Path(out)
    if test_scenes is None:
        test_scenes = 8 if is_demo else 24
    if min(seeds, test_scenes, len(devices)) < 1 or isinstance(devices, str):
        raise ValueError("a comparison needs a seed, a test scene and a list of devices at least")
    if steps is not None and seconds is not None:
        raise ValueError("the budget is equal steps or equal time: give one of them")
    if data is None and calls is None:
        raise ValueError('give data or calls to train on; "demo" needs no download')
    given = as_assignments(changes.items()) if isinstance(changes, Mapping) else list(changes)
    budget = [f"steps={steps}"] * (steps is not None) + [f"seconds={seconds}", f"steps={10**9}"] * (seconds is not None)
    variants = _variants(recipe, vary or {}, models or {})
    recipes = {name: _with_budget(each, budget, given + own, is_demo) for name, (each, own, _) in variants.items()}
    if models and any(each.stages for each in recipes.values()):
        raise ValueError("a recipe with stages builds its own model, and cannot train yours")

    with ExitStack() as stack:
        source: Folders | Data
        if data is None:
            source, tests, described = held_out.recorded(calls, Path(speech) if speech else None)
        else:
            folder = write_demo_corpus(Path(stack.enter_context(tempfile.TemporaryDirectory()))) if is_demo else data
            source = folder if isinstance(folder, Folders) else Folders.under(folder, Path(speech) if speech else None)
            last = next(iter(recipes.values())).each_stage(out)[-1][0]
            tests, described = (
                held_out.simulated(last, source, test_scenes) if calls is None else (call_set(calls), "the given calls")
            )
        jobs = [
            Job(
                name,
                read_recipe(each, [f"seed={seed}"]),
                _own_model(variants[name][2], seed),
                source,
                out / _folder_name(name) / f"seed-{seed}",
            )
            for name, each in recipes.items()
            for seed in range(seeds)
        ]
        trained = train_all(jobs, devices)

    result = Comparison()
    scores = score(tests, {str(index): aec for index, (aec, _) in enumerate(trained)})
    for job, (aec, progress) in zip(jobs, trained, strict=True):
        result.models.setdefault(job.variant, []).append(aec)
        result.curves.setdefault(job.variant, []).append(progress.curve)
        result.folders.setdefault(job.variant, []).append(job.out)
    for row in sorted(scores.rows, key=lambda row: int(row["model"])):
        job = jobs[int(row.pop("model"))]
        result.rows.append({"variant": job.variant, "seed": job.recipe.seed, "call": row.pop("mic")} | row)
    result.skipped = scores.skipped
    caption = (
        f"Each variant was trained with {seeds} seeds and scored on {described}. Intervals are over seeds and calls."
    )
    _write(result, out, caption, "seconds" if seconds else "step")
    return result

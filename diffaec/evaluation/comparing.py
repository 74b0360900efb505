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
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from diffaec.corpora.corpus import Folders
from diffaec.corpora.demo_corpus import FOR_THE_DEMO, write_demo_corpus
from diffaec.corpora.skipping import by_cause
from diffaec.errors import PathName
from diffaec.evaluation import held_out, results, summary, tables
from diffaec.evaluation.calls import call_set
from diffaec.evaluation.runs import Job, train_all
from diffaec.evaluation.scoring import Scorer, Scores
from diffaec.models.canceller import Canceller
from diffaec.models.own_parts import copy_of
from diffaec.training.data import Data
from diffaec.training.log import troubles
from diffaec.training.pipelines import on_waveforms
from diffaec.training.recipe import Recipe, as_assignments, read_recipe, refuse_idle_keys

VALIDATIONS = 8  # on a learning curve, at the least
SMALL_FOR_THE_DEMO = ["model.width=64", "learning_rate=0.004", "steps=50"]
CURVES = {"loss": "validation loss", "filter_erle": "filter ERLE, dB", "output_erle": "output ERLE, dB"}


@dataclass
class Comparison(Scores):
    """Its `rows` have "variant", "seed" and "call" in place of "model" and "mic".

    Attributes:
        models: for each variant, the trained model of each seed.
        curves: likewise its validations, each with "step", "seconds", "loss", "output_erle" and, for a canceller,
            "filter_erle".
        folders: likewise its run's folder.
        notes: what was trained and scored, and any warnings, as they stand above the table in table.md.
        effects: with several varied keys, the two variants whose difference is each effect of the table.
    """

    models: dict[str, list[Any]] = field(default_factory=dict)
    curves: dict[str, list[list[dict[str, float]]]] = field(default_factory=dict)
    folders: dict[str, list[Path]] = field(default_factory=dict)
    notes: str = ""
    effects: dict[str, tuple[str, str]] = field(default_factory=dict)

    def _figures(self) -> list[summary.Figure]:
        return list(summary.figures(self.rows, "variant", "call"))

    def table(self, format: str = "markdown") -> str:
        """That of `Scores`; and with several varied keys, each one's effect within each value of the others."""
        effects = list(summary.figures(self.rows, "variant", "call", self.effects))
        return summary.table(self._figures(), format, effects)

    def plot(self, against: str = "step") -> Any:
        """The learning curves, against "step" or "seconds", as a matplotlib Figure. Each seed is a line."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(13, 3.8), layout="constrained")
        for axes, (key, label) in zip(figure.subplots(1, len(CURVES)), CURVES.items(), strict=True):
            for index, (variant, seeds) in enumerate(self.curves.items()):
                for number, curve in enumerate(seeds):
                    points = np.array([(at[against], at.get(key, np.nan)) for at in curve]).reshape(-1, 2)
                    axes.plot(*points.T, ".-", color=f"C{index}", alpha=0.7, label=None if number else variant)
            axes.set(xlabel="steps" if against == "step" else "seconds of training", ylabel=label)
        axes.legend()
        return figure


class _Variant(NamedTuple):
    recipe: Any
    assignments: list[str]
    model: Any
    words: list[str]  # of its name, one for each thing that is varied


def _variants(recipes: Any, vary: Mapping[str, Sequence[Any]], models: Mapping[str, Any]) -> dict[str, _Variant]:
    """Every combination, by its name."""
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
        found[" ".join(words) or label] = _Variant(recipe, assignments, model, words)
    if len(found) < len(combinations):
        raise ValueError("two variants have the same name")
    return found


def _effects(variants: Mapping[str, _Variant]) -> dict[str, tuple[str, str]]:
    """Each value of each varied thing against its first, with the others held. None if only one thing is varied."""
    first, *others = (variant.words for variant in variants.values())
    varied = [at for at, word in enumerate(first) if any(words[at] != word for words in others)]
    found = {}
    for at, words in itertools.product(varied if len(varied) > 1 else [], others):
        if words[at] != first[at]:
            label = f"{words[at]} − {first[at]}, with {' '.join(words[held] for held in varied if held != at)}"
            found[label] = " ".join(words), " ".join([*words[:at], first[at], *words[at + 1 :]])
    return found


def _with_budget(recipe: Any, given: list[str], steps: int | None, seconds: float | None, is_demo: bool) -> Recipe:
    """A short run also validates often enough to have a curve."""
    plain = read_recipe(recipe, given)
    demo = [*FOR_THE_DEMO, *SMALL_FOR_THE_DEMO[bool(plain.start or plain.stages) :]] * is_demo
    found = read_recipe(recipe, [*demo, *given, *["seconds=0.0"] * (steps is not None)]).with_budget(steps, seconds)
    if found.stages or any(each.startswith("valid_every") for each in given):
        return found
    return dataclasses.replace(found, valid_every=min(found.valid_every, max(1, found.steps // VALIDATIONS)))


def _recipes(
    variants: Mapping[str, _Variant],
    given: list[str],
    budget: tuple[int | None, float | None],
    is_demo: bool,
    own: Sequence[str],
) -> dict[str, Recipe]:
    """A key that the comparison would override, or that changes no run, is refused."""
    varied = [each.partition("=")[0] for each in next(iter(variants.values())).assignments]
    keys = [*(each.partition("=")[0].strip() for each in given), *varied]
    if "seed" in keys:
        raise ValueError("every variant is trained with each seed: give their number as seeds")
    if twice := {key for key in varied if keys.count(key) > 1}:
        raise ValueError(f"{min(twice)} is both set and varied")
    found = {
        name: _with_budget(each.recipe, given + each.assignments, *budget, is_demo) for name, each in variants.items()
    }
    refuse_idle_keys(keys, found.values(), [*own, *["steps", "seconds"] * any(budget)])
    if "model" in own and any(each.stages for each in found.values()):
        raise ValueError("a recipe with stages builds its own model, and cannot train yours")
    return found


def _own_model(model: Any, seed: int) -> nn.Module | None:
    """A function makes new weights for each seed. A model is copied, so that every run starts from it."""
    if model is None:
        return None
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        made = copy_of(model) if isinstance(model, nn.Module) else model()
    if not isinstance(made, nn.Module):
        raise TypeError(f"expected each model to be a torch module or to make one, got {type(made).__name__}")
    return made


def _folder_name(variant: str) -> str:
    plain = re.sub(r"[^\w.=+-]", "_", variant)[:100]
    return plain if plain == variant.lower() and plain.strip(".") else f"{plain}-{zlib.crc32(os.fsencode(variant)):08x}"


def _budget_of(recipe: Recipe) -> str:
    stages = [stage for stage, _ in recipe.each_stage(Path())]
    seconds = sum(stage.seconds for stage in stages)
    return f"{seconds:g} s" if seconds else f"{sum(stage.steps for stage in stages)} steps"


def _caption(recipes: Mapping[str, Recipe], seeds: int, described: str) -> str:
    budgets = {name: _budget_of(recipe) for name, recipe in recipes.items()}
    budget = f"another budget ({'; '.join(f'{name}: {each}' for name, each in budgets.items())})"
    budget = min(budgets.values()) if len(set(budgets.values())) == 1 else budget
    return f"Each variant was trained for {budget}, with {seeds} seed{'s' * (seeds > 1)}, and scored on {described}."


def compare(
    recipe: Any = "joint",
    vary: Mapping[str, Sequence[Any]] | None = None,
    *,
    out: PathName = "runs/compare",
    data: Any = None,
    calls: Any = None,
    speech: PathName | None = None,
    models: Mapping[str, nn.Module | Callable[[], nn.Module]] | None = None,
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
        models: your own by their labels, which are then variants: each a canceller, any other module that `train`
            takes, or a function that makes one.
        seeds: how many times each variant is trained.
        steps: the budget of each run, over all its stages; by default its recipe's.
        seconds: or the budget as training time, without validation and the first step, which may compile.
        devices: to spread the runs over, such as ["cuda:0", "cuda:1"].
        test_scenes: how many simulated calls to score on; by default 24, and 8 of the demo.
        changes: to the keys of every variant's recipe.
    """
    is_demo, out = str(data) == "demo" and not os.path.isdir("demo"), Path(out)
    if test_scenes is not None and calls is not None:
        raise ValueError("test_scenes has no effect here: the calls to score on are given")
    if test_scenes is None:
        test_scenes = 8 if is_demo else 24
    if min(seeds, test_scenes, len(devices)) < 1 or isinstance(devices, str):
        raise ValueError("a comparison needs a seed, a test scene and a list of devices at least")
    if steps is not None and seconds is not None:
        raise ValueError("the budget is equal steps or equal time: give one of them")
    if data is None and calls is None:
        raise ValueError('give data or calls to train on; "demo" needs no download')
    given = as_assignments(changes.items()) if isinstance(changes, Mapping) else list(changes)
    variants = _variants(recipe, vary or {}, models or {})
    own = ["calls"] * (data is None) + ["model"] * bool(models)
    recipes = _recipes(variants, given, (steps, seconds), is_demo, own)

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
        scorer = Scorer(tests)
        if held_out.CHOSE_THE_MODELS in described:
            scorer.warn(f"warning: the variants are scored on {described}")
        if not (calls_digest := results.digest_of(scorer)):
            raise ValueError("no call is left to score on")
        jobs = [
            Job(
                name,
                read_recipe(each, [f"seed={seed}"]),
                _own_model(variants[name].model, seed),
                source,
                out / _folder_name(name) / f"seed-{seed}",
            )
            for name, each in recipes.items()
            for seed in range(seeds)
        ]
        if any(job.model is not None and not isinstance(job.model, Canceller) for job in jobs):
            jobs = [dataclasses.replace(job, recipe=on_waveforms(job.recipe)) for job in jobs]  # one loss for all
        trained = train_all(jobs, devices)

    result, notes = (
        Comparison(skipped=scorer.skipped, effects=_effects(variants)),
        [_caption(recipes, seeds, described)],
    )
    for job, (aec, progress) in zip(jobs, trained, strict=True):
        result.models.setdefault(job.variant, []).append(aec)
        result.curves.setdefault(job.variant, []).append(progress.curve)
        result.folders.setdefault(job.variant, []).append(job.out)
        run = {"variant": job.variant, "seed": job.recipe.seed}
        result.rows += [run | row for row in results.scores_of(aec, job, scorer, calls_digest)]
        notes += [f"Warning: {job.variant}, seed {job.recipe.seed}: {trouble}." for trouble in troubles(progress)]
    notes += [f"Left out: {line}." for line in by_cause(result.skipped)]
    result.notes = "\n\n".join(notes)
    table = "".join(f"{tables.as_markdown(note)}\n\n" for note in notes) + result.table()
    results.write(out, result.rows, table, result.plot("seconds" if seconds else "step"))
    return result

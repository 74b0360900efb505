"""The runs of the study: each trains in stages, is measured after each, and resumes at any of them."""

import dataclasses
import itertools
import json
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import diffaec
from benchmarks.shared import paper_measures as measures
from diffaec.dsp import states
from diffaec.models.own_parts import copy_of
from diffaec.scenes.corpus import Corpus, Folders
from diffaec.scenes.mixing import Dice, Scenes
from diffaec.storage.files import atomic_write
from diffaec.training.checkpoint import BEST_MODEL
from diffaec.training.data import Data, from_corpus
from diffaec.training.feed import as_batch, cut
from diffaec.training.hardware import Workers, bfloat16_pays, choose_device, keep_freed_memory
from diffaec.training.loop import fit
from diffaec.training.objective import Objective, initial_carry
from diffaec.training.recipe import Recipe
from diffaec.training.start import first_model

MIXERS = {"our mixer": measures.draw_trial, "the plain mixer": measures.draw_plain_trial}
BUDGETS = ("equal steps", "equal compute")
COLUMNS = (*measures.MEASURES, "steady", "recovering")
RECOVERY_BLOCKS = 125  # 2 s
REACHES = (16, 32, 64, 128, 256, 512)  # blocks
SHORT_VALIDATION = 8192  # samples

_kept_models: dict[tuple[Any, ...], diffaec.Canceller] = {}


@dataclass(frozen=True)
class Plan:
    """What all runs share."""

    folders: Folders
    split: str
    device: str
    steps: int  # at which they are compared,
    seconds: float  # and the training time at which they are compared again
    scenes: int
    seeds: int


@cache
def _data(folders: Folders, scenes: str, loose_share: float) -> Data:
    """The study measures its runs itself, so the trainer's own validation gets only the start of a scene."""
    data = from_corpus(Recipe(scenes=scenes, loose_share=loose_share), folders)

    def valid(dice: Dice) -> Scenes:
        return Scenes(*(signal[:, :SHORT_VALIDATION] for signal in data.valid(dice)))

    return dataclasses.replace(data, valid=valid, summary=[])


def _in_kept_model(model: diffaec.Canceller, role: str, fuse: bool) -> diffaec.Canceller:
    """`model`'s weights in a canceller that all runs of its config share, so that its step is compiled once."""
    key = role, model.config, model.stft.window.device
    if key not in _kept_models:
        _kept_models[key] = copy_of(model)
    kept = _kept_models[key]
    kept.load_state_dict(model.state_dict())
    kept.fuse = fuse
    return kept


@cache
def _trial(folders: Folders, split: str, mixer: str, count: int) -> measures.Trial:
    return MIXERS[mixer](Corpus(folders, split), count)  # type: ignore[operator]


def _valid_trial(plan: Plan) -> measures.Trial:
    """For the curves and the gradient's reach: half as many scenes as the test has."""
    return _trial(plan.folders, "valid", "our mixer", -(-plan.scenes // 2))


def _scores(aec: diffaec.Canceller, trial: measures.Trial, with_pesq: bool = True) -> dict[str, list[float]]:
    """For each scene. The last two are the filter's ERLE in the 2 s before its path changes, and in the 2 s after."""
    out = measures.with_network(aec, trial.scenes)
    found = (measures.all_measures if with_pesq else measures.echo_measures)(aec, out, trial.scenes)
    around = measures.erle_curves(trial, out.echo)[:, measures.BEFORE - RECOVERY_BLOCKS :].split(RECOVERY_BLOCKS, -1)
    found |= {"steady": around[0].mean(-1), "recovering": around[1].mean(-1)}
    return {name: values.tolist() for name, values in found.items()}


def _compile(aec: diffaec.Canceller, recipe: Recipe, data: Data, device: torch.device) -> None:
    """Before the clock starts."""
    block = aec.config.block
    batch = as_batch(data.train(Dice([0], recipe.batch, max(64, recipe.chunk_blocks) * block, device)), block)
    bfloat16 = recipe.precision == "bfloat16" or (recipe.precision == "auto" and bfloat16_pays(device))
    objective = Objective(aec, recipe, bfloat16)
    objective(cut(batch, 0, recipe.chunk_blocks * block), initial_carry(aec, recipe.batch))[0].backward()


def next_stage(plan: Plan, step: int, seconds: float) -> int | None:
    """Stages double in length, and one ends at each of the two budgets. None once both are spent."""
    marks = (max(1, plan.steps * 2**power // 8) for power in itertools.count())
    mark = next(mark for mark in marks if mark > step)
    if seconds >= plan.seconds:
        return mark if step < plan.steps else None
    return min(mark, int(step * plan.seconds / seconds * 1.01) + 1) if step else mark


def train_and_measure(plan: Plan, recipe: Recipe, out: Path) -> dict[str, Any]:
    """Returns the run's record: its `curve`, and under each of `BUDGETS` its step and its scores by mixer."""
    path, data = out / "record.json", _data(plan.folders, recipe.scenes, recipe.loose_share)
    asked = json.loads(json.dumps([dataclasses.asdict(recipe), plan.split, plan.scenes, data.identity]))
    record = json.loads(path.read_text()) if path.exists() else {"asked": asked, "curve": []}
    if record["asked"] != asked:
        raise ValueError(
            f"{out} holds a run with another recipe, other data or other test scenes; choose another --out"
        )
    workers, aec = Workers(choose_device(plan.device)), None
    step, seconds = (record["curve"][-1][key] if record["curve"] else 0 for key in ("step", "seconds"))
    while (stop := next_stage(plan, step, seconds)) is not None:
        if aec is None:
            aec = _in_kept_model(first_model(recipe).to(workers.device), "trained", recipe.fuse)
            _compile(aec, recipe, data, workers.device)
        out.mkdir(parents=True, exist_ok=True)
        # The trainer's figures and warnings rest on its shortened validation, and would mislead beside the tables.
        with (out / "trainer.log").open("a") as log, redirect_stdout(log), redirect_stderr(log):
            run = fit(aec, dataclasses.replace(recipe, steps=stop), data, out, workers)
        step, seconds = run.progress.step, run.progress.seconds
        print(f"{out}: step {step}, {seconds:.0f} s", flush=True)
        judged = _in_kept_model(run.average, "judged", recipe.fuse)
        watched = _valid_trial(plan)
        record["curve"].append({"step": step, "seconds": seconds} | _scores(judged, watched, with_pesq=False))
        for budget, spent in zip(BUDGETS, (step >= plan.steps, seconds >= plan.seconds), strict=True):
            if spent and budget not in record:
                trials = {mixer: _trial(plan.folders, plan.split, mixer, plan.scenes) for mixer in MIXERS}
                record[budget] = {"step": step} | {name: _scores(judged, trial) for name, trial in trials.items()}
        with atomic_write(path) as temporary:
            temporary.write_text(json.dumps(record))
    return record


def all_seeds(plan: Plan, recipe: Recipe, out: Path) -> list[dict[str, Any]]:
    keep_freed_memory()
    seeds = range(1, plan.seeds + 1)
    return [train_and_measure(plan, dataclasses.replace(recipe, seed=seed), out / f"seed-{seed}") for seed in seeds]


def common_start(plan: Plan, recipe: Recipe, out: Path) -> str:
    keep_freed_memory()
    data = _data(plan.folders, recipe.scenes, recipe.loose_share)
    fit(first_model(recipe), recipe, data, out, Workers(choose_device(plan.device)))
    return str(out / BEST_MODEL)


def gradient_by_reach(plan: Plan, recipe: Recipe, model: Path) -> list[float]:
    """The gradient's part from each stretch of the past, over the whole gradient, both as norms.

    The loss is that of one short chunk. Stretch n is what `REACHES[n]` blocks add to `REACHES[n - 1]`.
    """
    aec = diffaec.load(model).to(device := choose_device(plan.device))
    objective, block, short = (
        Objective(aec, dataclasses.replace(recipe, fuse=False), False),
        aec.config.block,
        REACHES[0],
    )
    scenes = _valid_trial(plan).scenes
    batch = as_batch(type(scenes)(*(signal.to(device) for signal in scenes)), block)
    end = measures.SECONDS * 16000 // block * 5 // 8  # some 2 s after the path has changed

    def gradients() -> Iterator[Tensor]:
        for reach in REACHES:
            carry, begin = initial_carry(aec, len(batch.mic)), max(1, end - reach)
            with torch.no_grad():
                _, carry = objective(cut(batch, 0, begin * block), carry)
            carry = states.detach(carry)
            if reach > short:
                _, carry = objective(cut(batch, begin * block, (end - short - begin) * block), carry)
            loss, _ = objective(cut(batch, (end - short) * block, short * block), carry)
            parts = torch.autograd.grad(loss, list(aec.parameters()), materialize_grads=True)
            yield torch.cat([part.flatten() for part in parts])

    found = torch.stack(list(gradients()))
    return (found.diff(dim=0, prepend=0 * found[:1]).norm(dim=-1) / found[-1].norm()).tolist()

"""A run's whole state, and its file."""

import dataclasses
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from diffaec.dsp import states
from diffaec.errors import FileError
from diffaec.live.engine import OPTIONAL
from diffaec.models.canceller import Canceller
from diffaec.models.model_file import can_be_rebuilt, describe
from diffaec.storage.shipped import CHECKPOINT_FILE, MODEL_FILE
from diffaec.storage.tensor_file import TensorFile
from diffaec.training.hardware import Workers
from diffaec.training.objective import Carry
from diffaec.training.recipe import Recipe

CHECKPOINT, BEST_MODEL, BEST_WEIGHTS = "checkpoint.safetensors", "model.safetensors", "state_dict.safetensors"
WEIGHTS_FILE = TensorFile("state_dict", 1)
MAY_CHANGE = {
    "steps",
    "decay_share",
    "precision",
    "fuse",
    "recompute_blocks",
    "valid_every",
    "checkpoint_every",
}


@dataclass
class Progress:
    step: int = 0
    skipped: int = 0
    best_loss: float = math.inf
    seconds: float = 0.0  # of the training steps alone
    start_loss: float | None = None  # on validation, before the first step


@dataclass
class Run:
    aec: Canceller
    average: Canceller  # the running average of the weights, which is what is validated and saved
    optimizer: torch.optim.Optimizer
    carry: Carry
    progress: Progress
    given: dict[str, str] = field(default_factory=dict)  # marks of what no recipe holds: the data, the start, the loss


def save_best(out: Path, aec: Canceller) -> None:
    """As a model file; or, where that could not rebuild the model, as its state_dict."""
    if can_be_rebuilt(aec):
        aec.save(out / BEST_MODEL)
    else:
        WEIGHTS_FILE.write(out / BEST_WEIGHTS, states.to_arrays(aec.state_dict()), {})


def load_best(out: Path, aec: Canceller) -> None:
    kind, name = (MODEL_FILE, BEST_MODEL) if can_be_rebuilt(aec) else (WEIGHTS_FILE, BEST_WEIGHTS)
    aec.load_state_dict(states.to_tensors(kind.read(out / name)[0]))


def save_checkpoint(path: Path, run: Run, recipe: Recipe, workers: Workers) -> None:
    """Every worker must call this, since each carries scenes of its own. The first writes."""
    tensors = run.aec.state_dict(prefix="model.") | run.average.state_dict(prefix="average.")
    for index, moments in run.optimizer.state_dict()["state"].items():
        tensors |= {f"optimizer.{index}.{name}": value for name, value in moments.items()}
    for name, leaf in states.real_parts(run.carry, "carry").items():
        tensors |= {f"worker{rank}.{name}": value for rank, value in enumerate(workers.gather(leaf))}
    header = {
        "recipe": dataclasses.asdict(recipe),
        "progress": dataclasses.asdict(run.progress),
        "workers": workers.count,
        "given": run.given,
        "model": describe(run.aec) if can_be_rebuilt(run.aec) else None,
    }
    if workers.leads:
        CHECKPOINT_FILE.write(path, states.to_arrays(tensors), header)


def _check_same_run(path: Path, header: dict[str, Any], run: Run, recipe: Recipe, workers: Workers) -> None:
    then = dataclasses.asdict(Recipe()) | header["recipe"] | {"workers": header["workers"]}
    for key, now in (dataclasses.asdict(recipe) | {"workers": workers.count}).items():
        if key not in MAY_CHANGE and then[key] != now:
            raise FileError(path, f"is of a run with {key} = {then[key]!r}, not {now!r}; choose another --out")
    for what, mark in header.get("given", {}).items():
        if run.given.get(what, mark) != mark:
            raise FileError(path, f"is of a run with {what}; give the same again, or choose another --out")
    if header.get("model") and can_be_rebuilt(run.aec) and describe(run.aec) | header["model"] != describe(run.aec):
        raise FileError(path, "is of a run with another model config; choose another --out")


def restore_checkpoint(path: Path, run: Run, recipe: Recipe, workers: Workers) -> None:
    arrays, header = CHECKPOINT_FILE.read(path)
    tensors = states.to_tensors(arrays)
    try:
        _check_same_run(path, header, run, recipe, workers)
        run.aec.load_state_dict(states.under("model.", tensors))
        run.average.load_state_dict(states.under("average.", tensors))
        stored = run.optimizer.state_dict()
        moments = {index: states.under(f"optimizer.{index}.", tensors) for index in stored["param_groups"][0]["params"]}
        run.optimizer.load_state_dict(stored | {"state": {index: m for index, m in moments.items() if m}})
        carry = f"worker{workers.rank}.carry"
        cold = states.real_parts(run.carry, carry)
        optional = tuple(f"{carry}.state.{name}" for name in OPTIONAL)
        tensors = {name: leaf for name, leaf in cold.items() if name.startswith(optional)} | tensors
        run.carry = states.from_real_parts(
            run.carry, (tensors[name].to(leaf).view(leaf.shape) for name, leaf in cold.items())
        )
        run.progress = Progress(**header["progress"])
    except FileError:
        raise
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise FileError(path, f"does not fit this recipe's model ({error})") from error

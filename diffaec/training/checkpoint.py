"""A run's whole state, and its file."""

import dataclasses
import math
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from diffaec.dsp import states
from diffaec.errors import FileError
from diffaec.layout import OPTIONAL, role_of
from diffaec.models.canceller import Canceller
from diffaec.models.model_file import can_be_rebuilt, describe
from diffaec.storage.shipped import CHECKPOINT_FILE, MODEL_FILE
from diffaec.storage.tensor_file import TensorFile
from diffaec.training.hardware import Workers
from diffaec.training.objective import Carry
from diffaec.training.recipe import BEST_MODEL, Recipe

CHECKPOINT, BEST_WEIGHTS = "checkpoint.safetensors", "state_dict.safetensors"
WEIGHTS_FILE = TensorFile("state_dict", 1)
STARTING_WEIGHTS = "other starting weights"
OVERWRITES_START = "is the starting model, and this run would overwrite it; choose another --out"
MAY_CHANGE = {
    "steps",
    "decay_share",
    "precision",
    "fuse",
    "recompute_blocks",
    "valid_every",
    "checkpoint_every",
    "workers",
    "cuda_graph",
    "seconds",
}


@dataclass
class Progress:
    step: int = 0
    skipped: int = 0
    best_loss: float = math.inf
    seconds: float = 0.0  # of the training steps alone
    start_loss: float | None = None  # on validation, before the first step
    curve: list[dict[str, float]] = field(default_factory=list)  # each validation's step, seconds and scores
    mixer: int = 1  # the `mixing.REVISION` that made the scenes of `best_loss`


@dataclass
class Run:
    aec: Canceller
    average: Canceller  # the running average of the weights, which is what is validated and saved
    optimizer: torch.optim.Optimizer
    carry: Carry
    progress: Progress
    given: dict[str, str] = field(default_factory=dict)  # marks of what no recipe holds: the data, the start, the loss


def best_file(aec: Canceller) -> tuple[TensorFile, str]:
    """A model file; or, where that could not rebuild the model, its state_dict."""
    return (MODEL_FILE, BEST_MODEL) if can_be_rebuilt(aec) else (WEIGHTS_FILE, BEST_WEIGHTS)


def save_best(out: Path, run: Run) -> None:
    kind, name = best_file(run.average)
    if kind is MODEL_FILE:
        run.average.save(out / name)
    else:
        kind.write(out / name, states.to_arrays(run.average.state_dict()), {})


def _best_weights(out: Path, aec: Canceller) -> dict[str, Tensor]:
    kind, name = best_file(aec)
    return states.to_tensors(kind.read(out / name)[0])


def load_best(out: Path, aec: Canceller) -> None:
    aec.load_state_dict(_best_weights(out, aec))


def _has_weights(aec: Canceller, weights: Mapping[str, Tensor]) -> bool:
    own = aec.state_dict()
    return own.keys() == weights.keys() and all(own[name].equal(weights[name].to(own[name])) for name in own)


def _is_the_best(out: Path, aec: Canceller) -> bool:
    try:
        return _has_weights(aec, _best_weights(out, aec))
    except FileError:
        return False


def check_start_is_kept(out: Path, aec: Canceller) -> None:
    """For a new run, whose model may have been loaded from the very file that it would write."""
    if _is_the_best(out, aec):
        raise FileError(out / best_file(aec)[1], OVERWRITES_START)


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


def _check_same_run(
    path: Path, header: dict[str, Any], run: Run, recipe: Recipe, workers: Workers, trusted: Container[str]
) -> None:
    then = dataclasses.asdict(Recipe()) | header["recipe"] | {"processes": header["workers"]}
    for key, now in (dataclasses.asdict(recipe) | {"processes": workers.count}).items():
        if key not in MAY_CHANGE and then[key] != now:
            raise FileError(path, f"is of a run with {key} = {then[key]!r}, not {now!r}; choose another --out")
    for what, mark in header.get("given", {}).items():
        if what not in trusted and run.given.get(what, mark) != mark:
            way = ", pass resume=True if it is the same run," if STARTING_WEIGHTS in run.given else ","
            raise FileError(path, f"is of a run with {what}; give the same again{way} or choose another --out")
    if header.get("model") and can_be_rebuilt(run.aec) and describe(run.aec) | header["model"] != describe(run.aec):
        raise FileError(path, "is of a run with another model config; choose another --out")


def restore_checkpoint(path: Path, run: Run, recipe: Recipe, workers: Workers, is_asked: bool = False) -> None:
    """If resuming `is_asked` for, the marks of the starting weights, the loss and the data are not compared."""
    arrays, header = CHECKPOINT_FILE.read(path)
    tensors = states.to_tensors(arrays)
    try:
        # `train` changes a model in place, so one that the run has left its weights in is the same model.
        is_ours = _is_the_best(path.parent, run.aec) or any(
            _has_weights(run.aec, states.under(prefix, tensors)) for prefix in ("model.", "average.")
        )
        _check_same_run(path, header, run, recipe, workers, run.given if is_asked else [STARTING_WEIGHTS] * is_ours)
        run.given |= {what: mark for what, mark in header.get("given", {}).items() if what == STARTING_WEIGHTS}
        run.aec.load_state_dict(states.under("model.", tensors))
        run.average.load_state_dict(states.under("average.", tensors))
        stored = run.optimizer.state_dict()
        moments = {index: states.under(f"optimizer.{index}.", tensors) for index in stored["param_groups"][0]["params"]}
        run.optimizer.load_state_dict(stored | {"state": {index: m for index, m in moments.items() if m}})
        carry = f"worker{workers.rank}.carry"
        cold = states.real_parts(run.carry, carry)
        optional = (name for name in cold if OPTIONAL in role_of(name.removeprefix(f"{carry}.state.")))
        tensors = {name: cold[name] for name in optional} | tensors
        run.carry = states.from_real_parts(
            run.carry, (tensors[name].to(leaf).view(leaf.shape) for name, leaf in cold.items())
        )
        run.progress = Progress(**header["progress"])
    except FileError:
        raise
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise FileError(path, f"does not fit this recipe's model ({error})") from error

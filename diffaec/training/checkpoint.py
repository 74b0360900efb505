"""A run's whole state, and its file."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from diffaec.dsp import states
from diffaec.errors import FileError
from diffaec.models.canceller import Canceller
from diffaec.storage.tensor_file import TensorFile
from diffaec.training.hardware import Workers
from diffaec.training.objective import Carry
from diffaec.training.recipe import Recipe

CHECKPOINT_FILE = TensorFile("checkpoint", 1)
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


@dataclass
class Run:
    aec: Canceller
    average: Canceller  # the running average of the weights, which is what is validated and saved
    optimizer: torch.optim.Optimizer
    carry: Carry
    progress: Progress


def _under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}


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
    }
    if workers.leads:
        CHECKPOINT_FILE.write(path, states.to_arrays(tensors), header)


def _check_same_run(path: Path, header: dict[str, Any], recipe: Recipe, workers: Workers) -> None:
    then = dataclasses.asdict(Recipe()) | header["recipe"] | {"workers": header["workers"]}
    for key, now in (dataclasses.asdict(recipe) | {"workers": workers.count}).items():
        if key not in MAY_CHANGE and then[key] != now:
            raise FileError(path, f"is of a run with {key} = {then[key]!r}, not {now!r}; choose another --out")


def restore_checkpoint(path: Path, run: Run, recipe: Recipe, workers: Workers) -> None:
    arrays, header = CHECKPOINT_FILE.read(path)
    tensors = states.to_tensors(arrays)
    try:
        _check_same_run(path, header, recipe, workers)
        run.aec.load_state_dict(_under("model.", tensors))
        run.average.load_state_dict(_under("average.", tensors))
        stored = run.optimizer.state_dict()
        moments = {index: _under(f"optimizer.{index}.", tensors) for index in stored["param_groups"][0]["params"]}
        run.optimizer.load_state_dict(stored | {"state": {index: m for index, m in moments.items() if m}})
        cold = states.real_parts(run.carry, f"worker{workers.rank}.carry")
        run.carry = states.from_real_parts(
            run.carry, (tensors[name].to(leaf).view(leaf.shape) for name, leaf in cold.items())
        )
        run.progress = Progress(**header["progress"])
    except FileError:
        raise
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise FileError(path, f"does not fit this recipe's model ({error})") from error

"""A run's whole state, and its file."""

import dataclasses
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from diffaec.dsp import states
from diffaec.earlier.state_names import present_names
from diffaec.errors import FileError
from diffaec.layout import OPTIONAL, role_of
from diffaec.models.canceller import Canceller
from diffaec.models.model_file import can_be_rebuilt, describe
from diffaec.storage.shipped import CHECKPOINT_FILE, MODEL_FILE
from diffaec.storage.tensor_file import TensorFile
from diffaec.training import digest
from diffaec.training.hardware import Workers
from diffaec.training.objective import Carry
from diffaec.training.recipe import BEST_MODEL, Recipe

CHECKPOINT, BEST_WEIGHTS = "checkpoint.safetensors", "state_dict.safetensors"
BEST_FILES = {BEST_MODEL: MODEL_FILE, BEST_WEIGHTS: TensorFile("state_dict", 1)}


@dataclass
class Progress:
    step: int = 0
    skipped: int = 0
    best_loss: float = math.inf
    seconds: float = 0.0  # of the training steps alone
    start_loss: float | None = None  # on validation, before the first step
    curve: list[dict[str, float]] = field(default_factory=list)  # each validation's step, seconds and scores
    mixer: int = 1  # the `mixing.REVISION` that made the scenes of `best_loss`
    written: list[str] = field(default_factory=list)  # the digest of each model that has been the best, in order
    unreached: list[str] = field(default_factory=list)  # the trainable weights that got no gradient


@dataclass
class Run:
    aec: Any  # a canceller, or any other module
    average: Any  # the running average of the weights, which is what is validated and saved
    optimizer: torch.optim.Optimizer
    carry: Carry
    progress: Progress
    loss: torch.nn.Module = field(default_factory=torch.nn.Module)  # a user's, if it has weights to train


def best_name(aec: Any) -> str:
    """A model file; or, where that could not rebuild the model, its state_dict."""
    return BEST_MODEL if can_be_rebuilt(aec) else BEST_WEIGHTS


def save_best(out: Path, aec: Canceller) -> None:
    if can_be_rebuilt(aec):
        aec.save(out / BEST_MODEL)
    else:
        BEST_FILES[BEST_WEIGHTS].write(out / BEST_WEIGHTS, states.to_arrays(aec.state_dict()), {})


def load_best(out: Path, aec: torch.nn.Module) -> None:
    name = best_name(aec)
    aec.load_state_dict(states.to_tensors(BEST_FILES[name].read(out / name)[0]))


def stored_best(out: Path, name: str) -> str | None:
    """The digest of the weights in one of the `BEST_FILES`, if it can be read."""
    try:
        return digest.of_weights(states.to_tensors(BEST_FILES[name].read(out / name)[0]))
    except FileError:
        return None


def save_checkpoint(path: Path, run: Run, recipe: Recipe, workers: Workers) -> None:
    """Every worker must call this, since each carries scenes of its own. The first writes."""
    tensors = run.aec.state_dict(prefix="model.") | run.average.state_dict(prefix="average.")
    tensors |= run.loss.state_dict(prefix="loss.")
    for index, moments in run.optimizer.state_dict()["state"].items():
        tensors |= {f"optimizer.{index}.{name}": value for name, value in moments.items()}
    for name, leaf in states.real_parts(run.carry, "carry").items():
        tensors |= {f"worker{rank}.{name}": value for rank, value in enumerate(workers.gather(leaf))}
    header = {
        "recipe": dataclasses.asdict(recipe),
        "progress": dataclasses.asdict(run.progress),
        "workers": workers.count,
        "model": describe(run.aec) if can_be_rebuilt(run.aec) else None,
    }
    if workers.leads:
        CHECKPOINT_FILE.write(path, states.to_arrays(tensors), header)


def restore_checkpoint(path: Path, run: Run, workers: Workers) -> None:
    arrays, header = CHECKPOINT_FILE.read(path)
    tensors = states.to_tensors(arrays)
    try:
        run.aec.load_state_dict(states.under("model.", tensors))
        run.average.load_state_dict(states.under("average.", tensors))
        run.loss.load_state_dict(states.under("loss.", tensors))
        stored = run.optimizer.state_dict()
        moments = {index: states.under(f"optimizer.{index}.", tensors) for index in stored["param_groups"][0]["params"]}
        run.optimizer.load_state_dict(stored | {"state": {index: m for index, m in moments.items() if m}})
        carry = f"worker{workers.rank}.carry"
        cold = states.real_parts(run.carry, carry)
        tensors = {new: tensors[old] for old, new in present_names(tensors, f"{carry}.state.").items()}
        optional = (name for name in cold if OPTIONAL in role_of(name.removeprefix(f"{carry}.state.")))
        tensors = {name: cold[name] for name in optional} | tensors
        run.carry = states.from_real_parts(
            run.carry, (tensors[name].to(leaf).view(leaf.shape) for name, leaf in cold.items())
        )
        # An earlier release did not note what it had written.
        on_disk = list(filter(None, (stored_best(path.parent, name) for name in BEST_FILES)))
        run.progress = Progress(**{"written": on_disk} | header["progress"])
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise FileError(path, f"does not fit this recipe's model ({error})") from error

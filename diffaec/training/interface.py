"""Training from Python, with a user's own model, calls and loss."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from diffaec.errors import PathName
from diffaec.models.canceller import Canceller
from diffaec.storage.settings import from_mapping
from diffaec.training import data
from diffaec.training.checkpoint import load_best
from diffaec.training.hardware import choose_device, join_workers
from diffaec.training.loop import fit
from diffaec.training.objective import WaveformLoss
from diffaec.training.recipe import Recipe

COMPILING_PAYS = 300  # steps
SWITCHES = ("comfort_noise", "detach_filter", "fuse", "recompute_blocks")


def train(
    model: Canceller,
    calls: Any,
    out: PathName = "runs/diffaec",
    *,
    loss: Mapping[str, float] | WaveformLoss | None = None,
    valid: Any = None,
    speech: PathName | None = None,
    device: str | torch.device | None = None,
    **keys: Any,
) -> Canceller:
    """Train `model` in place, and return it with the weights that validated best. A second call resumes.

    Args:
        model: any canceller, with any parts of your own.
        calls: a Dataset or sequence of (mic, far, near), each (time,) at 16 kHz; a source of scenes; or a folder.
        out: the folder for the model, the checkpoint and the logs.
        loss: weights by the names in `diffaec.losses`, or a function of the result and the true near end, aligned
            and (calls, time) each.
        valid: calls to validate on. By default a tenth of `calls`.
        speech: talkers for a folder's far-end-only calls.
        device: by default the model's.
        keys: any other key of a recipe, such as `steps`, `batch` and `mode`.
    """
    if not isinstance(model, Canceller):
        raise TypeError(f"expected a diffaec.Canceller, such as diffaec.load() gives; got {type(model).__name__}")
    if unused := sorted({"start", "scenes", "loose_share"} & set(keys)):
        raise ValueError(f"{unused[0]} has no effect here: the model and the calls are the first two arguments")
    own_loss = loss if callable(loss) else None
    recipe = from_mapping(Recipe, keys | ({"loss": dict(loss)} if isinstance(loss, Mapping) else {}))
    if loss is not None and own_loss is None and not isinstance(loss, Mapping):
        raise TypeError(f"expected loss to be a table of weights or a function, got {loss!r}")
    if isinstance(calls, str | os.PathLike):
        source = data.from_folder(Path(calls), Path(speech) if speech else None)
    else:
        source = data.from_objects(calls, valid)

    suited: dict[str, Any] = {"fuse": recipe.steps >= COMPILING_PAYS}
    if source.samples:
        suited["scene_chunks"] = max(
            1, min(recipe.scene_chunks, source.samples // (recipe.chunk_blocks * model.config.block))
        )
    recipe = dataclasses.replace(recipe, **{key: value for key, value in suited.items() if key not in keys})
    switches = {name: getattr(model, name) for name in SWITCHES}
    try:
        with join_workers(choose_device(str(device or model.stft.window.device))) as workers:
            fit(model, recipe, source, Path(out), workers, own_loss)
            workers.wait()
        load_best(Path(out), model)
    finally:
        vars(model).update(switches)
    return model

"""Training from Python, with a user's own model, calls and loss."""

import dataclasses
import itertools
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from diffaec.config import SAMPLE_RATE, checked_rate
from diffaec.corpora.corpus import Folders
from diffaec.errors import PathName
from diffaec.losses import Loss
from diffaec.models.canceller import Canceller
from diffaec.models.own_parts import Model
from diffaec.storage.settings import from_mapping
from diffaec.training import data, loop
from diffaec.training.checkpoint import load_best
from diffaec.training.hardware import choose_device, device_of_model, join_workers
from diffaec.training.objective import WaveformLoss, block_of
from diffaec.training.recipe import Recipe, refuse_idle_keys

COMPILING_PAYS = 300  # steps
PIPELINE_BATCH, PIPELINE_SECONDS = 4, 4  # a step holds the graph of whole scenes


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _data(calls: Any, valid: Any, speech: Any, recipe: Recipe, rate: int) -> data.Data:
    if rate != SAMPLE_RATE and all(each is None or _is_path(each) or callable(each) for each in (calls, valid)):
        raise ValueError("sample_rate has no effect here: it is that of a Dataset, and files tell their own")
    speech = Path(speech) if _is_path(speech) else speech
    if calls is None:
        if speech is None:
            raise ValueError("give calls to train on, or speech from which to simulate them")
        source = data.from_corpus([recipe], Folders(speech))[0]
    elif _is_path(calls):
        source = data.from_folder(Path(calls), speech, only=None if valid is None else "train")
    else:
        source = data.from_objects(calls, valid is None, rate)
    if valid is None:
        return source
    return source.validated_on(
        data.from_folder(Path(valid), speech, only="valid")
        if _is_path(valid)
        else data.from_objects(valid, False, rate)
    )


def train(
    model: Model,
    calls: Any = None,
    out: PathName = "runs/diffaec",
    *,
    loss: Mapping[str, float] | WaveformLoss | None = None,
    valid: Any = None,
    speech: Any = None,
    sample_rate: int = SAMPLE_RATE,
    device: str | torch.device | None = None,
    resume: bool = False,
    **keys: Any,
) -> Model:
    """Train `model` in place, and return it with the weights that validated best.

    A second call resumes, if it has the same loss and data, and the weights that the first began or ended with.

    Args:
        model: any canceller; or any module from `(mic, far)` to a waveform, which docs/pipelines.md describes.
        calls: a Dataset or sequence of (mic, far, near), each (time,), or mic as (microphones, time); a source of
            scenes; or a folder. Without it, calls are simulated from `speech`.
        out: the folder for the model, the checkpoint and the logs.
        loss: weights by the names in `diffaec.losses`, or a function of the result and the true near end, aligned
            and (calls, time) each. If it has arguments for a Dataset's further items, it gets those as lists, and
            whole calls. If it is a module, those of its weights that require a gradient train too.
        valid: calls to validate on, of the same kinds. By default a tenth of `calls`.
        speech: a folder or a torchaudio dataset; the talkers for a folder's far-end-only calls, or for simulated ones.
        sample_rate: of a Dataset's calls, unless they are dicts with that key. They are resampled, since the model
            and the loss train at 16 kHz.
        device: by default the model's.
        resume: go on with the run in `out` even if its starting weights, its loss or its data seem to be others.
        keys: any other key of a recipe, such as `steps`, `batch` and `mode`.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"expected a diffaec.Canceller or another torch module, got {type(model).__name__}")
    if isinstance(loss, Mapping) and not isinstance(model, Canceller):
        Loss(loss)  # refuses what needs a mask
    own_loss = loss if callable(loss) else None
    recipe = from_mapping(Recipe, keys | ({"loss": dict(loss)} if isinstance(loss, Mapping) else {}))
    if loss is not None and own_loss is None and not isinstance(loss, Mapping):
        raise TypeError(f"expected loss to be a table of weights or a function, got {loss!r}")
    given = {"model": True, "calls": calls is not None, "loss": own_loss}
    refuse_idle_keys(keys, [recipe], [name for name, is_given in given.items() if is_given])
    source = _data(calls, valid, speech, recipe, checked_rate(sample_rate))

    suited: dict[str, Any] = {"fuse": recipe.steps >= COMPILING_PAYS}
    samples = source.samples or math.inf
    if not isinstance(model, Canceller):
        suited["batch"], samples = PIPELINE_BATCH, min(samples, PIPELINE_SECONDS * SAMPLE_RATE)
    suited["scene_chunks"] = max(1, int(min(recipe.scene_chunks, samples / (recipe.chunk_blocks * block_of(model)))))
    recipe = dataclasses.replace(recipe, **{key: value for key, value in suited.items() if key not in keys})
    if own_loss and (whole := data.as_whole_calls(source, recipe, model, own_loss)) is not source:
        source, recipe = whole, dataclasses.replace(recipe, fuse=False)  # a batch may have a length of its own
    own_device = next(itertools.chain(model.parameters(), model.buffers(), [torch.zeros(0)])).device
    with join_workers(choose_device(str(device or device_of_model(own_device)))) as workers:
        loop.train(recipe, source, Path(out), workers, model, own_loss, resume=resume)
    load_best(Path(out), model)
    return model

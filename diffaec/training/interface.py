"""Training from Python, with a user's own model, calls and loss."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import torch

from diffaec.corpora.calls import Call
from diffaec.corpora.corpus import Folders
from diffaec.errors import PathName
from diffaec.models.canceller import Canceller
from diffaec.scenes.recorded_scenes import RecordedScenes
from diffaec.storage.settings import from_mapping
from diffaec.training import data, loop
from diffaec.training.checkpoint import load_best
from diffaec.training.hardware import choose_device, device_of_model, join_workers
from diffaec.training.objective import WaveformLoss
from diffaec.training.recipe import Recipe, refuse_idle_keys
from diffaec.training.whole_calls import WholeCalls, further_items

COMPILING_PAYS = 300  # steps


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _data(calls: Any, valid: Any, speech: Any, recipe: Recipe) -> data.Data:
    speech = Path(speech) if _is_path(speech) else speech
    if calls is None:
        if speech is None:
            raise ValueError("give calls to train on, or speech from which to simulate them")
        source = data.from_corpus([recipe], Folders(speech))[0]
    elif _is_path(calls):
        source = data.from_folder(Path(calls), speech, only=None if valid is None else "train")
    else:
        source = data.from_objects(calls, holds_out=valid is None)
    if valid is None:
        return source
    return source.validated_on(
        data.from_folder(Path(valid), speech, only="valid")
        if _is_path(valid)
        else data.from_objects(valid, holds_out=False)
    )


def _with_whole_calls(source: data.Data, further: list[Any], recipe: Recipe, block: int) -> tuple[data.Data, Recipe]:
    """Every batch then has a length of its own, which neither a compiled step nor a graph could serve."""
    if recipe.pool or recipe.behind or recipe.cuda_graph:
        raise ValueError("a loss with further items gets whole calls, which rules out pool, behind and cuda_graph")
    if not isinstance(source.valid, RecordedScenes) or isinstance(source.valid.calls[0], Call):
        raise ValueError("the loss takes further items of each call, so `valid` must be a Dataset that has them too")
    train, valid = (
        WholeCalls(cast(RecordedScenes, scenes), further, recipe, block) for scenes in (source.train, source.valid)
    )
    return dataclasses.replace(source, train=train, valid=valid), dataclasses.replace(recipe, fuse=False)


def train(
    model: Canceller,
    calls: Any = None,
    out: PathName = "runs/diffaec",
    *,
    loss: Mapping[str, float] | WaveformLoss | None = None,
    valid: Any = None,
    speech: Any = None,
    device: str | torch.device | None = None,
    resume: bool = False,
    **keys: Any,
) -> Canceller:
    """Train `model` in place, and return it with the weights that validated best.

    A second call resumes, if it has the same loss and data, and the weights that the first began or ended with.

    Args:
        model: any canceller, with any parts of your own.
        calls: a Dataset or sequence of (mic, far, near), each (time,) at 16 kHz; a source of scenes; or a folder.
            Without it, calls are simulated from `speech`.
        out: the folder for the model, the checkpoint and the logs.
        loss: weights by the names in `diffaec.losses`, or a function of the result and the true near end, aligned
            and (calls, time) each. If it has arguments for a Dataset's further items, it gets those as lists, and
            whole calls.
        valid: calls to validate on, of the same kinds. By default a tenth of `calls`.
        speech: a folder or a torchaudio dataset; the talkers for a folder's far-end-only calls, or for simulated ones.
        device: by default the model's.
        resume: go on with the run in `out` even if its starting weights, its loss or its data seem to be others.
        keys: any other key of a recipe, such as `steps`, `batch` and `mode`.
    """
    if not isinstance(model, Canceller):
        raise TypeError(f"expected a diffaec.Canceller, such as diffaec.load() gives; got {type(model).__name__}")
    own_loss = loss if callable(loss) else None
    recipe = from_mapping(Recipe, keys | ({"loss": dict(loss)} if isinstance(loss, Mapping) else {}))
    if loss is not None and own_loss is None and not isinstance(loss, Mapping):
        raise TypeError(f"expected loss to be a table of weights or a function, got {loss!r}")
    given = {"model": True, "calls": calls is not None, "loss": own_loss}
    refuse_idle_keys(keys, [recipe], [name for name, is_given in given.items() if is_given])
    source = _data(calls, valid, speech, recipe)

    suited: dict[str, Any] = {"fuse": recipe.steps >= COMPILING_PAYS}
    if source.samples:
        suited["scene_chunks"] = max(
            1, min(recipe.scene_chunks, source.samples // (recipe.chunk_blocks * model.config.block))
        )
    recipe = dataclasses.replace(recipe, **{key: value for key, value in suited.items() if key not in keys})
    if own_loss and isinstance(scenes := source.train, RecordedScenes) and not _is_path(calls):
        first = scenes.calls[0]
        if not isinstance(first, Call) and (further := further_items(first, own_loss)):
            source, recipe = _with_whole_calls(source, further, recipe, model.config.block)
    with join_workers(choose_device(str(device or device_of_model(model.stft.window.device)))) as workers:
        loop.train(recipe, source, Path(out), workers, model, own_loss, resume=resume)
    load_best(Path(out), model)
    return model

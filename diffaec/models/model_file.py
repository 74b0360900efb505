"""Model files: weights, config and format version in one safetensors file, with no pickle."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from diffaec.config import DeviceConfig, PaperConfig
from diffaec.dsp.states import to_arrays, to_tensors
from diffaec.errors import FileError, PathName
from diffaec.models.canceller import Canceller
from diffaec.models.device_canceller import DeviceCanceller
from diffaec.models.paper_canceller import PaperCanceller
from diffaec.storage.settings import from_mapping
from diffaec.storage.shipped import MODEL_FILE, find_model

ARCHITECTURES: dict[str, tuple[Any, Any]] = {
    "paper": (PaperCanceller, PaperConfig),
    "device": (DeviceCanceller, DeviceConfig),
}
GROWING = ("partitions", "channels", "envelopes", "leakage")


def describe(aec: Canceller) -> dict[str, Any]:
    """The architecture and config from which `build` makes such a model."""
    (name,) = (name for name, (_, config) in ARCHITECTURES.items() if isinstance(aec.config, config))
    return {"architecture": name, **dataclasses.asdict(aec.config)}


def build(description: Mapping[str, Any]) -> Canceller:
    """An untrained model, from an architecture's name and any of its config's fields."""
    fields = dict(description)
    name = fields.pop("architecture", "paper")
    if not isinstance(name, str) or name not in ARCHITECTURES:
        raise ValueError(f"architecture must be one of {', '.join(ARCHITECTURES)}, got {name!r}")
    canceller, config = ARCHITECTURES[name]
    return canceller(from_mapping(config, fields, "model."))


def _build_quietly(description: Mapping[str, Any]) -> Canceller:
    """`build`, leaving the caller's random numbers as they were."""
    with torch.random.fork_rng(devices=[]):
        return build(description)


def reconfigured(aec: Canceller, changes: Mapping[str, Any]) -> Canceller:
    """A model with the weights of `aec`, and a config that differs by `changes`."""
    changed = _build_quietly(describe(aec) | dict(changes))
    try:
        changed.load_state_dict(aec.state_dict())
    except RuntimeError as error:
        raise ValueError(f"the model's weights do not fit a config with {dict(changes)}") from error
    return changed


def grown(aec: Canceller, changes: Mapping[str, Any]) -> Canceller:
    """`reconfigured`, but a device model may also gain partitions, channels and the inputs of an option.

    What is new starts with no effect on what was there, so that training goes on from the same result.
    """
    if not isinstance(aec.config, DeviceConfig):
        return reconfigured(aec, changes)
    larger = _build_quietly(describe(aec) | dict(changes))
    before, now = describe(aec), describe(larger)
    fixed = any(before[key] != now.get(key) for key in ("architecture", "block", "bands", "width", "layers"))
    # The inputs of `envelopes` lie before those of `leakage`, so they cannot be added afterwards.
    if (
        fixed
        or any(before[key] > now[key] for key in GROWING)
        or before["leakage"] > before["envelopes"] != now["envelopes"]
    ):
        return reconfigured(aec, changes)
    for old, new in zip(aec.state_dict().values(), larger.state_dict().values(), strict=True):
        new[: len(old)] = 0
        new[tuple(slice(size) for size in old.shape)] = old
    return larger


def _half_if_exact(tensor: Tensor) -> Tensor:
    return tensor.half() if tensor.dtype == torch.float32 and torch.equal(tensor.half().float(), tensor) else tensor


def save(aec: Canceller, path: PathName) -> None:
    description = describe(aec)
    parts = [type(module) for module in aec.modules()][1:]
    if parts != [type(module) for module in _build_quietly(description).modules()][1:]:
        raise ValueError("a model file cannot rebuild parts of your own; store this model's state_dict() instead")
    tensors = {name: _half_if_exact(tensor) for name, tensor in aec.state_dict().items()}
    MODEL_FILE.write(path, to_arrays(tensors), {"model": description})


def load(model: PathName = "default") -> Canceller:
    """Load a shipped model ("default", "paper", "paper-joint") or a file that `Canceller.save` wrote.

    The model is on the CPU, in float32 unless it was saved in float64. Raises `FileError` if the file is
    missing, damaged, foreign or of a newer format.
    """
    path = find_model(model)
    arrays, header = MODEL_FILE.read(path)
    tensors = to_tensors(arrays)
    try:
        aec = _build_quietly(header["model"])
        if any(tensor.dtype == torch.float64 for tensor in tensors.values()):
            aec.double()
        aec.load_state_dict(tensors)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise FileError(path, f"is damaged: its config and weights do not make a model ({error})") from error
    return aec

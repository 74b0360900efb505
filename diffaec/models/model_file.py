"""Model files: weights, config and format version in one safetensors file, with no pickle."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from diffaec.config import NATIVE_FIELDS, DeviceConfig, PaperConfig
from diffaec.dsp.states import to_arrays, to_tensors, under
from diffaec.earlier import band_postfilter
from diffaec.earlier.configs import FIRST_DEFAULTS
from diffaec.errors import FileError, PathName
from diffaec.models.canceller import Canceller
from diffaec.models.device_canceller import DeviceCanceller
from diffaec.models.paper_canceller import PaperCanceller
from diffaec.models.resizing import resized
from diffaec.storage.settings import from_mapping
from diffaec.storage.shipped import CHECKPOINT_FILE, MODEL_FILE, find_model

ARCHITECTURES: dict[str, tuple[Any, Any]] = {
    "paper": (PaperCanceller, PaperConfig),
    "device": (DeviceCanceller, DeviceConfig),
}


def describe(aec: Canceller) -> dict[str, Any]:
    """The architecture and config from which `build` makes such a model."""
    (name,) = (name for name, (_, config) in ARCHITECTURES.items() if isinstance(aec.config, config))
    return {"architecture": name, **dataclasses.asdict(aec.config)}


def name_and_fields(description: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """A description's architecture, which must be known, and the rest of it."""
    fields = dict(description)
    name = fields.pop("architecture", "paper")
    if not isinstance(name, str) or name not in ARCHITECTURES:
        raise ValueError(f"architecture must be one of {', '.join(ARCHITECTURES)}, got {name!r}")
    return name, fields


def build(description: Mapping[str, Any]) -> Canceller:
    """An untrained model, from an architecture's name and its config's fields as a file stores them."""
    name, fields = name_and_fields(description)
    canceller, config = ARCHITECTURES[name]
    return canceller(from_mapping(config, FIRST_DEFAULTS | fields if name == "device" else fields, "model."))


def _build_quietly(description: Mapping[str, Any]) -> Canceller:
    """`build`, leaving the caller's random numbers as they were. It is to hold weights, so it is never on meta."""
    device = torch.get_default_device()
    with torch.random.fork_rng(devices=[]), torch.device("cpu" if device.type == "meta" else device):
        return build(description)


def _keep_from_initialisers(aec: Canceller) -> Canceller:
    """A Hugging Face model draws new weights for every part that lacks this mark."""
    for part in (*aec.modules(), *aec.parameters(), *aec.buffers()):
        vars(part)["_is_hf_initialized"] = True
    return aec


def reconfigured(aec: Canceller, changes: Mapping[str, Any]) -> Canceller:
    """A model with the weights of `aec`, and a config that differs by `changes`."""
    changed = _build_quietly(describe(aec) | dict(changes)).to(aec.stft.window)
    changed.comfort_noise = aec.comfort_noise
    if None not in (changed.noise_reduction_db, aec.noise_reduction_db):
        changed.noise_reduction_db = aec.noise_reduction_db
    try:
        changed.load_state_dict(aec.state_dict())
    except RuntimeError as error:
        raise ValueError(f"the model's weights do not fit a config with {dict(changes)}") from error
    return changed


def _shapes(weights: Mapping[str, Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in weights.items()}


def grown(aec: Canceller, changes: Mapping[str, Any]) -> Canceller:
    """`reconfigured`, but a device model's block, partitions and lead may change, and it may gain channels and a
    second result. What is new starts with no effect, so that training goes on from the same network."""
    larger = _build_quietly(describe(aec) | dict(changes))
    before, now = describe(aec), describe(larger)
    if before.get("network") == now.get("network") == "tokens":
        assert isinstance(aec.config, DeviceConfig) and isinstance(larger.config, DeviceConfig)
        weights = resized(aec.state_dict(), aec.config, larger.state_dict(), larger.config)
        if _shapes(weights) == _shapes(larger.state_dict()):
            larger.load_state_dict(weights)
            return larger
    if band_postfilter.can_grow(before, now):
        band_postfilter.grow(aec.state_dict(), larger.state_dict())
        return larger
    return reconfigured(aec, changes)


def _half_if_exact(tensor: Tensor) -> Tensor:
    return tensor.half() if tensor.dtype == torch.float32 and torch.equal(tensor.half().float(), tensor) else tensor


def can_be_rebuilt(aec: Canceller) -> bool:
    """Whether `build` makes just such a model: no subclass, no part of a user's, nothing pruned or adapted."""
    if not any(type(aec) is canceller for canceller, _ in ARCHITECTURES.values()):
        return False

    def layout(model: Canceller) -> tuple[Any, ...]:
        return list(map(type, model.modules())), _shapes(model.state_dict())

    return layout(aec) == layout(_build_quietly(describe(aec)))


def save(aec: Canceller, path: PathName) -> None:
    if not can_be_rebuilt(aec):
        raise ValueError(
            "a model file cannot rebuild a subclass or parts of your own; store this model's state_dict() instead"
        )
    tensors = {name: _half_if_exact(tensor) for name, tensor in aec.state_dict().items()}
    description = describe(aec)
    for name in set(FIRST_DEFAULTS) - set(NATIVE_FIELDS) if isinstance(aec.config, DeviceConfig) else ():
        if description[name] == FIRST_DEFAULTS[name]:
            del description[name]
    MODEL_FILE.write(path, to_arrays(tensors), {"model": description})


def description_in_checkpoint(header: Mapping[str, Any]) -> Mapping[str, Any]:
    """The first release stored only the recipe, and its `default` was what is now `default-1`."""
    if "model" in header:
        if header["model"] is None:
            raise ValueError("it has parts of your own, which only your code can build")
        return header["model"]
    start, changes = header["recipe"]["start"], header["recipe"]["model"]
    return (describe(load("default-1" if start == "default" else start)) if start else {}) | changes


def _check_size(description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
    """The GRUs are all that a header can make huge, so they must fit the file before anything is built."""
    width, layers = description.get("width", 0), description.get("layers", 1)
    if (
        isinstance(width, int)
        and isinstance(layers, int)
        and 6 * layers * width**2 > sum(map(Tensor.numel, tensors.values()))
    ):
        raise ValueError(f"it has too few weights for a width of {width}")


def load(model: PathName = "default", *, far_channels: int | None = None) -> Canceller:
    """Load a shipped model by its name, a file that `Canceller.save` wrote, or a training run's checkpoint.

    The model is on the CPU, in float32 unless it was saved in float64. Raises `FileError` if the file is
    missing, damaged, foreign or of a newer format. With `far_channels=2`, a device model takes a stereo far end.
    """
    path = find_model(model)
    is_checkpoint = CHECKPOINT_FILE.kind_of(path) == "diffaec checkpoint"
    arrays, header = (CHECKPOINT_FILE if is_checkpoint else MODEL_FILE).read(path)
    if is_checkpoint and "recipe" not in header:
        raise FileError(path, "is not a diffaec model but a diffaec checkpoint, and one with no recipe")
    try:
        tensors = under("average.", to_tensors(arrays)) if is_checkpoint else to_tensors(arrays)
        description = dict(description_in_checkpoint(header) if is_checkpoint else header["model"])
        _check_size(description, tensors)
        aec = _build_quietly(description)
        if any(tensor.dtype == torch.float64 for tensor in tensors.values()):
            aec.double()
        aec.load_state_dict(tensors)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        cause = "gives no model" if is_checkpoint else "is damaged: its config and weights do not make a model"
        raise FileError(path, f"{cause} ({error})") from error
    if far_channels in (None, 1 + aec.config.stereo):
        return _keep_from_initialisers(aec)
    if not isinstance(aec.config, DeviceConfig):
        raise ValueError(f"far_channels={far_channels!r} needs a model of the device architecture")
    return _keep_from_initialisers(reconfigured(aec, {"far_channels": far_channels}))

"""Which engine runs which file."""

import os
import warnings
from typing import Any

from diffaec.errors import FileError, PathName
from diffaec.live import native_engine
from diffaec.live.engine import Engine
from diffaec.live.onnx_engine import OnnxEngine
from diffaec.storage.files import check_readable
from diffaec.storage.shipped import MODEL_FILE, find_model


def _is_onnx(path: PathName) -> bool:
    """It begins with its format's version, where safetensors has a header's length and then its brace."""
    check_readable(path)
    with open(path, "rb") as file:
        head = file.read(9)
    return head[4:] != b"\0\0\0\0{" and (head[0] == 8 or str(path).endswith(".onnx"))


def _on_torch(path: PathName, comfort_noise: bool) -> Engine:
    try:
        from diffaec.live.torch_engine import engine_of_file
    except ModuleNotFoundError as error:
        raise FileError(path, f"needs {error.name}, since the native engine is not built or cannot run it") from error
    return engine_of_file(path, comfort_noise)


def open_engine(model: PathName, comfort_noise: bool = True, wanted: str | None = None, threads: int = 1) -> Engine:
    """ONNX Runtime for an export. For a model file, C if it is built and can run it, and else torch."""
    if wanted not in (None, "native", "onnx", "torch"):
        raise ValueError(f"engine must be native, onnx or torch, got {wanted!r}")
    if not isinstance(model, str | os.PathLike):
        raise TypeError(
            f"expected a model's name or path, got {type(model).__name__}. For a canceller `aec`, use aec.stream(), "
            "or aec.save(path) to run it natively"
        )
    path = find_model(model)
    if wanted == "onnx" or (wanted is None and _is_onnx(path)):
        return OnnxEngine(path, comfort_noise, threads)
    if wanted == "native":
        if not native_engine.library():
            raise ValueError("the native engine was not built: install diffaec again where there is a C compiler")
        return native_engine.NativeEngine(path, comfort_noise)
    if wanted == "torch" or not native_engine.library() or not _is_device_model(path):
        return _on_torch(path, comfort_noise)
    try:
        return native_engine.NativeEngine(path, comfort_noise)
    except native_engine.Declined as refusal:
        engine = _on_torch(path, comfort_noise)
        warnings.warn(f"{refusal}; it runs on torch, which is slower", stacklevel=3)
        return engine


def _is_device_model(path: PathName) -> bool:
    if MODEL_FILE.kind_of(path) not in (None, "diffaec model"):  # such as a checkpoint
        return False
    description = MODEL_FILE.read(path)[1].get("model")
    return isinstance(description, dict) and description.get("architecture") == "device"


def as_engine(model: Any, comfort_noise: bool = True) -> Engine:
    """From a name, a path, a `Canceller`, or an engine."""
    if isinstance(model, str | os.PathLike):
        return open_engine(model, comfort_noise)
    if hasattr(model, "results"):
        return model
    if not hasattr(model, "step"):
        raise TypeError(
            f"expected a model's name or path, a canceller or a Cascade, got {type(model).__name__}. "
            "Put a network for whole sequences into diffaec.Cascade(aec, network)"
        )
    from diffaec.live.torch_engine import TorchEngine

    return TorchEngine(model, comfort_noise)

"""Everything that can be scored, behind one interface."""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from diffaec.audio.excerpts import read_audio
from diffaec.audio.finding import is_named_as_audio, walk
from diffaec.audio.pairing import result_stem
from diffaec.errors import FileError
from diffaec.evaluation import peers
from diffaec.evaluation.calls import Call
from diffaec.live.stream import StreamBase
from diffaec.models.canceller import Canceller
from diffaec.models.model_file import load
from diffaec.models.own_parts import copy_of
from diffaec.runtime import Stream
from diffaec.storage.shipped import SHIPPED

CHUNK = 1 << 16  # samples


@dataclass(frozen=True)
class System:
    process: Callable[[Call], Any]  # gives the result (time,), aligned with the microphone
    model: Callable[[], Canceller | None] = lambda: None  # for the measures that look inside


def through(stream: StreamBase, mic: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Whole calls (..., time) from a cold start, aligned, in memory that does not grow with their length."""
    pieces = [
        stream.process(mic[..., at : at + CHUNK], far[..., at : at + CHUNK]) for at in range(0, mic.shape[-1], CHUNK)
    ]
    return np.concatenate([*pieces, stream.flush()], -1)[..., stream.latency :]


def _of_file(model: str | os.PathLike[str]) -> System:
    is_export = Stream(model).engine == "onnx"
    inside = functools.cache(lambda: None if is_export else load(model))
    return System(lambda call: through(Stream(model, sample_rate=call.rate), call.mic, call.far), inside)


def _of_module(module: nn.Module) -> System:
    """A copy in eval mode, so that the user's own keeps its mode and its statistics."""
    module = copy_of(module).eval()
    like = next(module.parameters(), torch.zeros(0))
    if isinstance(module, Canceller):
        return System(lambda call: through(module.stream(call.rate), call.mic, call.far), lambda: module)
    return System(lambda call: module(*(torch.from_numpy(signal).to(like) for signal in (call.mic, call.far))))


def _of_outputs(folder: Path, calls_folder: Path | None) -> System:
    """A result is named as its microphone's file, or as `cancel` names it, in the same subfolders or in none."""
    files: dict[str, list[Path]] = {}
    for path in filter(is_named_as_audio, walk(folder)):
        files.setdefault(path.stem, []).append(path)
    if not files or calls_folder is None:
        raise FileError(
            folder, "holds no audio files" if calls_folder else "holds outputs, which need a folder of calls"
        )

    def read(call: Call) -> np.ndarray:
        mic = Path(call.name)
        found = files.get(result_stem(mic)) or files.get(mic.stem, [])
        beside = [path for path in found if path.parent == folder / mic.parent.relative_to(calls_folder)]
        if len(found := beside or found) != 1:
            raise FileError(mic, f"has {'several results' if found else 'no result'} in {folder}")
        samples = read_audio(found[0], rate=call.rate)[: len(call.mic)]
        if len(samples) < len(call.mic) - call.rate // 2:
            raise FileError(found[0], "is much shorter than its microphone's file, and silence would score well")
        return np.pad(samples, (0, len(call.mic) - len(samples)))

    return System(read)


def as_system(system: Any, calls_folder: Path | None = None) -> System:
    if system is None or (isinstance(system, str) and system == "none"):
        return System(lambda call: call.mic)
    if isinstance(system, str) and system in ("aec3", "speex"):
        (peers.aec3_frames if system == "aec3" else peers.speex_library)()  # if it is missing, say so before any work
        return System(lambda call: getattr(peers, system)(call.mic, call.far, call.rate))
    if isinstance(system, str | os.PathLike):
        is_folder = os.path.isdir(system) and not (isinstance(system, str) and system in SHIPPED)
        return _of_outputs(Path(system), calls_folder) if is_folder else _of_file(system)
    if isinstance(system, nn.Module):
        return _of_module(system)
    if callable(system):
        return System(lambda call: system(call.mic.copy(), call.far.copy()))
    raise TypeError(f"expected a system to be a name, a path, a module or a function, got {type(system).__name__}")


@torch.no_grad()
def result_of(system: System, name: str, call: Call) -> np.ndarray:
    out = system.process(call)
    out = getattr(out, "near", out)
    out = np.array(out.float().numpy(force=True) if torch.is_tensor(out) else out, np.float32)
    if out.shape != call.mic.shape or not np.isfinite(out).all():
        fault = (
            "samples that are not finite"
            if out.shape == call.mic.shape
            else f"the shape {out.shape} for {call.mic.shape}"
        )
        raise ValueError(f"{name} gave {fault} on {call.name}")
    return out

"""Everything that can be scored, behind one interface."""

import functools
import inspect
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

from diffaec.config import SAMPLE_RATE, DeviceConfig
from diffaec.evaluation import peers
from diffaec.evaluation.calls import Call
from diffaec.evaluation.measures import Figures, at_16_khz, inside
from diffaec.evaluation.outputs import Outputs
from diffaec.live.stream import StreamBase
from diffaec.models.canceller import Canceller, Output
from diffaec.models.model_file import load
from diffaec.models.own_parts import cancellers_in, for_inference, run_pipeline, with_config
from diffaec.runtime import Stream
from diffaec.storage.shipped import SHIPPED

CHUNK = 1 << 16  # samples
BATCH_CALLS, BATCH_SAMPLES = 32, 320 * SAMPLE_RATE


@dataclass(frozen=True)
class System:
    process: Callable[[Call], Any]  # gives the result (time,), aligned with the microphone
    model: Callable[[], Canceller | None] = lambda: None  # for the measures that look inside
    runs_on_torch: bool = False  # where a batch of calls costs little more than one


def through(stream: StreamBase, mic: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Whole calls (..., time) from a cold start, aligned, in memory that does not grow with their length.

    A stereo far end is (..., 2, time). The stream's latency must be fixed, or no one shift would align its result.
    """
    pieces = []
    for at in range(0, mic.shape[-1], CHUNK):
        played = far[..., at : at + CHUNK]
        pieces.append(
            stream.process(mic[..., at : at + CHUNK], played.swapaxes(-1, -2) if far.ndim > mic.ndim else played)
        )
    return np.concatenate([*pieces, stream.flush()], -1)[..., stream.latency :]


def _streamed(stream: StreamBase, call: Call) -> np.ndarray:
    return through(stream, call.mic, call.played(stream.far_channels))


def _takes_stereo(aec: Canceller | None) -> bool:
    return aec is not None and isinstance(aec.config, DeviceConfig)


def _suited(aec: Canceller, is_stereo: bool) -> Canceller:
    """As in `cancel`, a device model takes both channels of a stereo far end, and any other their mix."""
    return (with_config(aec, far_channels=2) if is_stereo else None) or aec


def _of_file(path: str | os.PathLike[str]) -> System:
    engine = Stream(path).engine
    model = functools.cache(lambda: None if engine == "onnx" else load(path))

    def process(call: Call) -> np.ndarray:
        channels = 2 if call.side is not None and _takes_stereo(model()) else None
        return _streamed(Stream(path, sample_rate=call.rate, far_channels=channels, hold_ms=0), call)

    return System(process, model, engine == "torch")


def _through_pipeline(module: nn.Module, call: Call) -> torch.Tensor:
    if call.rate != SAMPLE_RATE and "sample_rate" not in inspect.signature(module.forward).parameters:
        raise ValueError(
            f"these calls are at {call.rate} Hz: give {type(module).__name__}.forward an argument sample_rate, "
            "or score with rate=16000"
        )
    like, mic = next(module.parameters(), torch.zeros(0)), call.mic if call.microphones is None else call.microphones
    options = {} if call.rate == SAMPLE_RATE else {"sample_rate": call.rate}
    return run_pipeline(module, torch.tensor(mic[None]).to(like), torch.tensor(call.far[None]).to(like), **options)[0]


def _of_module(module: nn.Module) -> System:
    module = for_inference(module)
    for inner in cancellers_in(module):
        inner.fuse = False  # each batch has a shape of its own
    if not isinstance(aec := module, Canceller):
        return System(functools.partial(_through_pipeline, module))
    return System(
        lambda call: _streamed(_suited(aec, call.side is not None).stream(call.rate, hold_ms=0), call),
        lambda: aec,
        True,
    )


def as_system(system: Any, calls_folder: Path | None = None) -> System:
    if system is None or (isinstance(system, str) and system == "none"):
        return System(lambda call: call.mic)
    if isinstance(system, str) and system in ("aec3", "speex"):
        (peers.aec3_frames if system == "aec3" else peers.speex_library)()  # if it is missing, say so before any work
        return System(lambda call: getattr(peers, system)(call.mic, call.far, call.rate))
    if isinstance(system, str | os.PathLike):
        is_folder = os.path.isdir(system) and not (isinstance(system, str) and system in SHIPPED)
        return System(Outputs(Path(system), calls_folder)) if is_folder else _of_file(system)
    if isinstance(system, nn.Module):
        return _of_module(system)
    if callable(system):
        return System(lambda call: system(call.mic.copy(), call.far.copy()))
    raise TypeError(f"expected a system to be a name, a path, a module or a function, got {type(system).__name__}")


def _in_one_batch(aec: Canceller, calls: Sequence[Call]) -> Iterator[Output]:
    """At 16 kHz. Padding at the end changes nothing before it."""
    mics = [at_16_khz(call.mic, call.rate) for call in calls]
    fars = [at_16_khz(call.played(1 + aec.config.stereo), call.rate) for call in calls]
    longest = max(map(len, mics))
    out = aec(
        *(torch.stack([F.pad(x, (0, longest - x.shape[-1])) for x in xs]).to(aec.stft.window) for xs in (mics, fars))
    )
    for row, samples in enumerate(map(len, mics)):
        signals = (signal[row, :samples] for signal in (out.near, out.error, out.echo))
        yield Output(*signals, out.mask[row, : -(-samples // aec.config.block) + 1])  # type: ignore[call-arg]


@torch.no_grad()
def run_ahead(system: System, calls: Sequence[Call]) -> dict[int, Output]:
    """By their places, a model's outputs for the calls that it runs fastest together, or that have a true echo."""

    def suits(call: Call) -> bool:
        return _shows_inside(call) or (
            system.runs_on_torch and call.rate == SAMPLE_RATE and len(call.mic) <= BATCH_SAMPLES
        )

    found: dict[int, Output] = {}
    for is_stereo in (False, True):
        places = [place for place, call in enumerate(calls) if (call.side is not None) == is_stereo and suits(call)]
        if places and (aec := system.model()) is not None:
            found |= zip(places, _in_one_batch(_suited(aec, is_stereo), [calls[at] for at in places]), strict=True)
    return found


def _shows_inside(call: Call) -> bool:
    return call.near is not None and call.echo is not None


@torch.no_grad()
def result_of(system: System, name: str, call: Call, ahead: Output | None) -> tuple[Call, np.ndarray, Figures]:
    """The call, or the part of it that a result's file covers; the result; and the measures from inside."""
    out = ahead if ahead is not None and call.rate == SAMPLE_RATE else system.process(call)
    out = getattr(out, "near", out)
    out = np.array(out.float().numpy(force=True) if torch.is_tensor(out) else out, np.float32)
    if isinstance(system.process, Outputs):
        call = call.cut(system.process.start, len(out))
    if out.shape != call.mic.shape:
        raise ValueError(f"{name} gave the shape {out.shape} for {call.mic.shape} on {call.name}")
    if not np.isfinite(out).all():
        raise ValueError(f"{name} gave samples that are not finite on {call.name}")
    aec = system.model() if ahead is not None and _shows_inside(call) else None
    return call, out, {} if aec is None or ahead is None else inside(aec, call, ahead)

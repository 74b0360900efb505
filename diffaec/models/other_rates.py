"""A canceller at another rate than 16 kHz, inside the graph. Its filters and its frames are those of a stream."""

import functools
import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from diffaec import high_band
from diffaec.config import SAMPLE_RATE, checked_rate
from diffaec.dsp.arithmetic import exact_product
from diffaec.resampling import HALF_WIDTH, Resampler, passed, round_trip_latency

AT_ONCE = 128  # outputs that one matrix gives
TAIL_SECONDS = 0.025  # of silence after a signal, which is further than the filters and the upper band look ahead


@functools.lru_cache(8)
def _matrices(rate: int, new_rate: int, delay: float) -> tuple[int, int, list[tuple[int, np.ndarray]]]:
    """The zeros to put first, the inputs after which the filter repeats, and each matrix with its first input."""
    ahead = max(0, math.ceil((HALF_WIDTH / min(rate, new_rate) - delay) * rate))  # a `Resampler` cannot look ahead
    resampler, least = Resampler(rate, new_rate, delay + ahead / rate), new_rate // math.gcd(rate, new_rate)
    period, matrices = least * -(-AT_ONCE // least), []
    for numbers in np.array_split(np.arange(period), period // AT_ONCE):
        starts, kernels = resampler.windows(numbers)
        matrix = np.zeros((starts[-1] - starts[0] + resampler.taps, len(numbers)), np.float32)
        np.put_along_axis(matrix.T, (starts - starts[0])[:, None] + np.arange(resampler.taps), kernels, 1)
        matrices.append((int(starts[0]), matrix))
    return resampler.taps - ahead, period * rate // new_rate, matrices


def resample(signal: Tensor, rate: int, new_rate: int, delay: float = 0) -> Tensor:
    """(..., time) at another rate, and later by `delay` seconds. It is taken to be silent before and after."""
    time, (before, hop, matrices) = signal.shape[-1], _matrices(rate, new_rate, delay)
    periods, pieces = -(-time // hop), []
    padded = F.pad(signal, (before, hop + matrices[-1][0] + len(matrices[-1][1])))
    for start, matrix in matrices:
        frames = padded[..., start:].unfold(-1, len(matrix), hop)[..., :periods, :]
        pieces.append(exact_product(frames, torch.from_numpy(matrix).to(signal)))
    return torch.cat(pieces, -1).flatten(-2)[..., : -(-time * new_rate // rate)]


def _high_band(mic: Tensor, far: Tensor, near: Tensor, rate: int, latency: int) -> Tensor:
    """What to add to `near`. All are (calls, time) at `rate`. A stream would be `latency` samples late."""
    hop, time = high_band.hop_at(rate, latency), mic.shape[-1]

    def constant(values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, dtype=mic.dtype if values.dtype.kind == "f" else None, device=mic.device)

    band, early = high_band.HighBand(rate, passed(rate, hop), torch, constant), latency - high_band.BEHIND * hop
    mic, far, near = (
        F.pad(signal, (before, latency - before + -(latency + time) % hop))
        for signal, before in ((mic, early), (far, early), (near, latency))
    )
    state = band.initial_state(len(mic))
    with torch.autocast(mic.device.type, enabled=False) if mic.device.type != "meta" else nullcontext():
        return band.process(state, mic, band.far_powers(state, far), near)[:, latency - hop :][:, :time]


def at_rate(cancel: Callable[..., Any], mic: Tensor, far: Tensor, rate: int, dtype: torch.dtype, block: int) -> Any:
    """The `Output` or `Details` at `rate`, from `cancel`, which works at 16 kHz. `far` has been broadcast."""
    rate, time = checked_rate(rate), mic.shape[-1]
    mic, far = (F.pad(signal.to(dtype), (0, math.ceil(TAIL_SECONDS * rate))) for signal in (mic, far))
    delay, padded = HALF_WIDTH / min(rate, SAMPLE_RATE), mic.shape[-1]
    out = cancel(*(resample(signal, rate, SAMPLE_RATE, delay) for signal in (mic, far)))

    def result(low: Tensor) -> Tensor:
        near = resample(low, SAMPLE_RATE, rate, -delay)[..., :padded]
        if rate > SAMPLE_RATE:
            signals = mic, far.mean(-2) if far.ndim > mic.ndim else far, near
            mics, fars, nears = (signal.reshape(-1, padded) for signal in signals)
            near = near + _high_band(mics, fars, nears, rate, round_trip_latency(rate, 2 * block - 1)).view(mic.shape)
        return near[..., :time]

    echo, frames = (
        resample(out.echo, SAMPLE_RATE, rate, -delay)[..., :time],
        1 - (-time * SAMPLE_RATE // (rate * block)),
    )
    fields = {name: result(getattr(out, name)) for name in ("near", "echo_only") if name in out._fields}
    for name, axis in (("mask", -2), ("speech_probability", -1)):
        if getattr(out, name, None) is not None:
            fields[name] = getattr(out, name).narrow(axis, 0, frames)
    return out._replace(error=mic[..., :time] - echo, echo=echo, **fields)

"""A canceller at another rate than 16 kHz, inside the graph."""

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

TRANSITION = 0.08  # the share of the lower band over which a resampled signal fades out


def _fade(share: Any, xp: Any = torch) -> Any:
    """The resampler's gain at a share of the lower rate's band."""
    return xp.sin(math.pi / 2 * ((1 - share) / TRANSITION).clip(0, 1)) ** 2


def resample(signal: Tensor, rate: int, new_rate: int) -> Tensor:
    """(..., time) at another rate, with no delay, through one transform of the whole signal.

    torchaudio could do this, but its wheels on PyPI do not load beside the CPU build of torch.
    """
    time, period = signal.shape[-1], 2 * rate // math.gcd(rate, new_rate)
    size = -(-(time + rate // 50) // period) * period  # the zeros keep the end from ringing into the start
    new_size = size * new_rate // rate
    spectrum = torch.fft.rfft(signal, size, norm="forward")[..., : min(size, new_size) // 2 + 1]
    fade = _fade(torch.linspace(0, 1, spectrum.shape[-1], device=signal.device))
    resampled = torch.fft.irfft(spectrum * fade, new_size, norm="forward")
    return resampled[..., : -(-time * new_rate // rate)]


def _high_band(mic: Tensor, far: Tensor, near: Tensor, rate: int) -> Tensor:
    """What to add to `near`. All are (calls, time) at `rate`."""
    hop, time = high_band.hop_at(rate), mic.shape[-1]
    passed = _fade(np.arange(hop + 1) * rate / (hop * SAMPLE_RATE), np) ** 2

    def constant(values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, dtype=mic.dtype if values.dtype.kind == "f" else None, device=mic.device)

    band, lead = high_band.HighBand(rate, passed, torch, constant), high_band.BEHIND * hop
    mic, far, near = (
        F.pad(signal, (before, lead - before + -time % hop)) for signal, before in ((mic, 0), (far, 0), (near, lead))
    )
    state = band.initial_state(len(mic))
    with torch.autocast(mic.device.type, enabled=False) if mic.device.type != "meta" else nullcontext():
        return band.process(state, mic, band.far_powers(state, far), near)[:, hop : hop + time]


def at_rate(cancel: Callable[..., Any], mic: Tensor, far: Tensor, rate: int, dtype: torch.dtype) -> Any:
    """The `Output` or `Details` at `rate`, from `cancel`, which works at 16 kHz. `far` has been broadcast."""
    rate, time, mic, far = checked_rate(rate), mic.shape[-1], mic.to(dtype), far.to(dtype)
    out = cancel(*(resample(signal, rate, SAMPLE_RATE) for signal in (mic, far)))

    def result(low: Tensor) -> Tensor:
        near = resample(low, SAMPLE_RATE, rate)[..., :time]
        if rate <= SAMPLE_RATE:
            return near
        signals = mic, far.mean(-2) if far.ndim > mic.ndim else far, near
        mics, fars, nears = (signal.reshape(-1, time) for signal in signals)
        return near + _high_band(mics, fars, nears, rate).reshape(mic.shape)

    echo = resample(out.echo, SAMPLE_RATE, rate)[..., :time]
    results = {name: result(getattr(out, name)) for name in ("near", "echo_only") if name in out._fields}
    return out._replace(error=mic - echo, echo=echo, **results)

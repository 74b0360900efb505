"""A canceller at another rate than 16 kHz, inside the graph."""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from diffaec.config import SAMPLE_RATE, checked_rate
from diffaec.dsp.framing import SILENCE, Stft, pad_to_blocks, power

TRANSITION = 0.08  # the share of the lower band over which a resampled signal fades out
TOP = (5 / 8, 7.25 / 8)  # of the bins: 5 kHz up to where a resampler begins to roll off


def resample(signal: Tensor, rate: int, new_rate: int) -> Tensor:
    """(..., time) at another rate, with no delay, through one transform of the whole signal.

    torchaudio could do this, but its wheels on PyPI do not load beside the CPU build of torch.
    """
    time, period = signal.shape[-1], 2 * rate // math.gcd(rate, new_rate)
    size = -(-(time + rate // 50) // period) * period  # the zeros keep the end from ringing into the start
    new_size = size * new_rate // rate
    spectrum = torch.fft.rfft(signal, size, norm="forward")[..., : min(size, new_size) // 2 + 1]
    fade = (torch.linspace(1, 0, spectrum.shape[-1], device=signal.device) / TRANSITION).clamp_max(1)
    resampled = torch.fft.irfft(spectrum * torch.sin(torch.pi / 2 * fade).square(), new_size, norm="forward")
    return resampled[..., : -(-time * new_rate // rate)]


def top_gain(mic_power: Tensor, error_power: Tensor, mask: Tensor) -> Tensor:
    """The gain (..., blocks) for the band above 8 kHz, from powers and mask (..., blocks, bins).

    It is the mask's at the top of its band, times the linear filter's there: no filter has removed any echo
    from the upper band, so the mask alone would let too much through.
    """
    top = slice(*(int(share * mask.shape[-1]) for share in TOP))
    kept = (mask.square() * torch.minimum(error_power, mic_power))[..., top].sum(-1)
    return (kept / (mic_power[..., top].sum(-1) + SILENCE) + SILENCE).sqrt()


def at_rate(
    cancel: Callable[..., tuple[Tensor, ...]], stft: Stft, mic: Tensor, far: Tensor, rate: int
) -> tuple[Tensor, ...]:
    """The fields of an `Output` at `rate`, from `cancel`, which works at 16 kHz."""
    rate, time = checked_rate(rate), mic.shape[-1]
    low_mic, low_far = (resample(signal.to(stft.window.dtype), rate, SAMPLE_RATE) for signal in (mic, far))
    near, error, echo, mask = cancel(low_mic, low_far)
    near, echo, lower_band = resample(torch.stack([near, echo, low_mic]), SAMPLE_RATE, rate)[..., :time]
    if rate > SAMPLE_RATE:
        mic_power, error_power = (power(stft(pad_to_blocks(signal, stft.block, 1))) for signal in (low_mic, error))
        gains = top_gain(mic_power, error_power, mask)
        samples = -(-(gains.shape[-1] - 1) * stft.block * rate // SAMPLE_RATE) + 1  # frame t centres on block t's start
        gain = F.interpolate(gains.reshape(-1, 1, gains.shape[-1]), samples, mode="linear", align_corners=True)
        near = near + gain[..., :time].reshape(mic.shape) * (mic - lower_band)
    return near, mic - echo, echo, mask

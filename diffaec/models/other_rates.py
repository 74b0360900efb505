"""A canceller at another rate than 16 kHz, inside the graph."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from diffaec.config import SAMPLE_RATE, checked_rate
from diffaec.dsp.framing import SILENCE, Stft, pad_to_blocks, power

TOP = (5 / 8, 7.25 / 8)  # of the bins: 5 kHz up to where a resampler begins to roll off


def _resample(signal: Tensor, rate: int, new_rate: int) -> Tensor:
    try:
        from torchaudio.functional import resample
    except (ImportError, OSError, RuntimeError) as error:
        raise ImportError(f"another sample rate needs a torchaudio that fits this build of torch ({error})") from error
    with torch.autocast(signal.device.type, enabled=False):
        return resample(signal, rate, new_rate, 32, 0.96, "sinc_interp_kaiser", 9.0)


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
    low_mic, low_far = (_resample(signal.to(stft.window.dtype), rate, SAMPLE_RATE) for signal in (mic, far))
    near, error, echo, mask = cancel(low_mic, low_far)
    near, echo, lower_band = _resample(torch.stack([near, echo, low_mic]), SAMPLE_RATE, rate)[..., :time]
    if rate > SAMPLE_RATE:
        gains = top_gain(*(power(stft(pad_to_blocks(signal, stft.block, 1))) for signal in (low_mic, error)), mask)
        samples = -(-(gains.shape[-1] - 1) * stft.block * rate // SAMPLE_RATE) + 1  # frame t centres on block t's start
        gain = F.interpolate(gains.reshape(-1, 1, gains.shape[-1]), samples, mode="linear", align_corners=True)
        near = near + gain[..., :time].reshape(mic.shape) * (mic - lower_band)
    return near, mic - echo, echo, mask

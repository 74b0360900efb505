"""Clock drift: when the loudspeaker's and the microphone's clocks differ, the echo path slides in time.

At 150 ppm it slides a sample every 26 blocks, faster than a Kalman filter can follow in double talk. So the
slide is part of the prediction, and its rate is learnt from the slide that the updates still have to make.
Rates are in samples per block.
"""

import math

import torch
from torch import Tensor

from diffaec.dsp.framing import SILENCE, from_parts

LARGEST = 300e-6  # as a share of the sample rate
NEGLIGIBLE = 6e-6  # a rate below this is more likely noise, which would detune the filter in every pause


def _frequencies(like: Tensor, bins: int) -> Tensor:
    """Radians per sample (bins,)."""
    return torch.arange(bins, dtype=like.dtype, device=like.device) * (math.pi / (bins - 1))


def slide(rate: Tensor, bins: int) -> Tensor:
    """The factor (..., bins), complex, that delays the echo path by one block's drift (..., 1)."""
    square = rate * rate
    angle = -(rate * square / (square + (NEGLIGIBLE * (bins - 1)) ** 2)) * _frequencies(rate, bins)
    # The last bin of a real signal is real, and not every inverse transform ignores an imaginary part there.
    return from_parts(angle.cos(), angle.sin() * (torch.arange(bins, device=rate.device) < bins - 1))


def learn_rate(
    rate: Tensor, before: Tensor, after: Tensor, path_power: Tensor, far_level: Tensor, gain: float
) -> Tensor:
    """Move `rate` (..., 1) toward the delay by which an update took the weights from `before` to `after`.

    That delay is the least-squares slope of the phase change over frequency. `path_power` (..., bins) is
    Σ |w|² + P, so an uncertain filter moves the rate little; bins count by `far_level` (..., bins).
    """
    bins = far_level.shape[-1]
    frequencies = _frequencies(rate, bins)
    turn = (after.real * before.imag - after.imag * before.real).sum(-2)
    weight = frequencies * far_level
    slid = (weight * turn).sum(-1, keepdim=True) / ((weight * frequencies * path_power).sum(-1, keepdim=True) + SILENCE)
    limit = LARGEST * (bins - 1)
    return (rate + gain * slid.clamp(-limit, limit)).clamp(-limit, limit)

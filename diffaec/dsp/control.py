"""The noise estimates of a Kalman filter that assumes no level, under a network's control.

Every term is a ratio of measured powers, so scaling the microphone or the far end scales the filter and
changes nothing else.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from diffaec.dsp.arithmetic import squash
from diffaec.dsp.framing import SILENCE

PEAK_MEMORY = 0.9998  # 80 s; 3 dB a minute
ERROR_MEMORY = 0.7  # 0.045 s
ERROR_SHARE = 0.2
INNOVATION_SHARE = 0.03
DOUBT = 0.03  # this share of what the mask keeps may yet be echo
ACTIVE = 0.03  # the far end counts as idle below this share of its peak
LARGEST_GAIN = 1e4  # of an echo path, in power
OVERSHOOT = 4.0  # of the echo estimate over the microphone, in power
FACTOR_RANGE = 5.0  # a control's factor lies within exp(±this)


class Controls(NamedTuple):
    """The network's factors (..., bins) on the four terms of the noise estimates.

    They are 1 in an untrained network, and only joint training can learn them.

    Attributes:
        near: on the masked error's power, in the observation noise.
        error: on the error's mean power, in the observation noise.
        movement: on the weights' power, in the process noise.
        innovation: on the power of the unexplained echo path, in the process noise.
    """

    near: Tensor
    error: Tensor
    movement: Tensor
    innovation: Tensor

    @classmethod
    def neutral(cls, like: Tensor) -> "Controls":
        """All ones, with the shape, dtype and device of `like`."""
        return cls(*[torch.ones_like(like)] * len(cls._fields))


def as_factors(outputs: Tensor) -> Tensor:
    """A layer's outputs as the factors of `Controls`."""
    return torch.exp(squash(2 * outputs, FACTOR_RANGE))


def observation_noise(error_power: Tensor, mean_error_power: Tensor, mask: Tensor, controls: Controls) -> Tensor:
    """Ψ_I (..., bins): the paper's masked error, and a share of the mean error for noise and late echo."""
    return controls.near * mask * mask * error_power + controls.error * ERROR_SHARE * mean_error_power


def unexplained_path_power(error_power: Tensor, mask: Tensor, far_power: Tensor, far_peak: Tensor) -> Tensor:
    """The power (..., bins) of an echo path that would explain what the mask removes from the error.

    This is the process noise that lets a filter of zero weights start learning. It fades out while the far
    end is idle, or the filter would learn a huge gain from its hiss.
    """
    reference = far_power + ACTIVE * far_peak + SILENCE
    return INNOVATION_SHARE * ((1 - mask) ** 2 + DOUBT) * (error_power / reference) * (far_power / reference)


def largest_uncertainty(mic_peak: Tensor, far_peak: Tensor) -> Tensor:
    """No partition can be stronger (..., bins) than the loudest microphone and far end so far allow."""
    return 4 * mic_peak / (far_peak + mic_peak / LARGEST_GAIN + SILENCE)


def overshoot_guard(mic_power: Tensor, echo_power: Tensor) -> Tensor:
    """A factor (..., bins) for the weights, below 1 where their estimate is far louder than the microphone."""
    return torch.rsqrt((echo_power / (OVERSHOOT * mic_power + SILENCE)).clamp_min(1))

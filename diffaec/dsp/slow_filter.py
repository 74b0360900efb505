"""A second filter, whose weights are a running average of the Kalman filter's.

The Kalman filter tracks a moving echo path, but jitters while the near end talks. The average lags, but is
steady. Each bin takes the mix of their two estimates that has lately left the least error.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from diffaec.config import DeviceConfig
from diffaec.dsp.framing import SILENCE, irfft, power, smooth
from diffaec.dsp.kalman import FilterState, estimate_echo, padded_spectrum

MIX_MEMORY = 0.95  # 0.31 s


class SlowState(NamedTuple):
    lag: Tensor  # (..., partitions, bins), complex; the average less the Kalman filter's weights
    moments: Tensor  # (..., 2, bins); the normal equation of the mix: right-hand side, and power


def initial_slow(config: DeviceConfig, zero: Tensor) -> SlowState:
    zeros = zero.new_zeros(*zero.shape, config.all_partitions, config.bins)
    return SlowState(torch.complex(zeros, zeros), zero.new_zeros(*zero.shape, 2, config.bins))


def follow(state: SlowState, slide: Tensor, moved: Tensor) -> SlowState:
    """Slide with the Kalman filter. Moves of the delay are rare, so the average simply begins again at each."""
    return state._replace(lag=state.lag * slide * (moved == 0).unsqueeze(-1))


def improve(state: SlowState, echo: Tensor, fast: FilterState, error: Tensor) -> tuple[Tensor, SlowState]:
    """The Kalman filter's estimate (..., block) with the average mixed in, given its error's spectrum E (..., bins)."""
    difference = padded_spectrum(estimate_echo(fast._replace(weights=state.lag)))
    newest = torch.stack([(error * difference.conj()).real, power(difference)], -2)
    moments = smooth(state.moments, newest, MIX_MEMORY)
    share = (moments[..., 0, :] / (moments[..., 1, :] + SILENCE)).clamp(0, 1)
    frame = irfft(share * difference)
    return echo + frame[..., frame.shape[-1] // 2 :], state._replace(moments=moments)


def average(state: SlowState, before: Tensor, after: Tensor, memory: float) -> SlowState:
    """Take in an update of the Kalman filter's weights."""
    return state._replace(lag=memory * (state.lag + before - after))

"""Blocks far over full scale, as when one chunk of floats comes in the range of int16.

The canceller's levels are slowly fading peaks, which such a block would spoil for a minute. So it counts as lost.
A signal that stays so loud is believed within a second, and then for good.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from diffaec.config import DeviceConfig
from diffaec.dsp.framing import hold_peak

FULL_SCALE = 1.5  # with room for a resampler's overshoot
JUMP = 8.0  # over the peak so far; or over 1, at the start
MEMORY = 0.9999  # 160 s
GROWTH = 1.25  # of the limit, with each block in a row that is dropped


class OverloadState(NamedTuple):
    """Each is (..., signals, 1)."""

    peak: Tensor  # a fading peak of the blocks that were let through
    leeway: Tensor  # what the limit has grown by, less one


def initial_overload(config: DeviceConfig, zero: Tensor) -> OverloadState:
    zeros = zero.new_zeros(*zero.shape, 1 + config.far_channels, 1)
    return OverloadState(zeros, zeros)


def drop(state: OverloadState, signals: Tensor) -> tuple[Tensor, OverloadState]:
    """Blocks (..., signals, block), with zeros in place of any that is overloud."""
    peak = signals.detach().abs().amax(-1, keepdim=True)
    limit = torch.where(state.peak > 0, (JUMP * state.peak).clamp_min(FULL_SCALE), JUMP) * (1 + state.leeway)
    kept = ((peak <= limit) | (state.peak > JUMP)).to(signals.dtype)
    leeway = (1 - kept) * (GROWTH * (1 + state.leeway) - 1)
    return signals * kept, OverloadState(hold_peak(state.peak, kept * peak, MEMORY), leeway)

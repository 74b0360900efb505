"""Signals that do not centre on zero. A DC offset would count as their level, and hide all that is softer."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffaec.config import DeviceConfig

MEMORY = 0.95  # 0.31 s; a corner at 0.5 Hz
SCANT = 1e-6


class OffsetState(NamedTuple):
    """Each is (..., signals, 1), and fades only while there are samples."""

    total: Tensor
    weight: Tensor


def initial_offset(config: DeviceConfig, zero: Tensor) -> OffsetState:
    zeros = zero.new_zeros(*zero.shape, 1 + config.far_channels, 1)
    return OffsetState(zeros, zeros)


def remove(state: OffsetState, signals: Tensor) -> tuple[Tensor, OffsetState]:
    """Subtract the running mean from blocks (..., signals, block). Zeros stay, since they mark mutes and losses."""
    present = (signals != 0).to(signals.dtype)
    share = present.mean(-1, keepdim=True)
    memory = 1 - (1 - MEMORY) * share
    after = OffsetState(memory * state.total + signals.mean(-1, keepdim=True), memory * state.weight + share)
    new = after.total / (after.weight + SCANT)
    old = (state.total + SCANT * new) / (state.weight + SCANT)
    ramp = torch.arange(1, signals.shape[-1] + 1, dtype=signals.dtype, device=signals.device) / signals.shape[-1]
    return signals - present * (old + (new - old) * ramp), after

"""The room's steady noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffaec.config import DeviceConfig
from diffaec.dsp.framing import smooth

MEMORY = 0.8  # 0.072 s
WINDOW_BLOCKS = 64  # the floor is the minimum over this window and the one before
BIAS = 2.5  # the mean power of steady noise, over such a minimum
UNSEEN = 1e20  # the minimum of no values


class FloorState(NamedTuple):
    level: Tensor  # (..., bins)
    least: Tensor  # (..., bins); in this window
    least_before: Tensor  # (..., bins)
    age: Tensor  # (..., 1); of this window, in blocks


def initial_floor(config: DeviceConfig, zero: Tensor) -> FloorState:
    zeros = zero.new_zeros(*zero.shape, config.bins)
    return FloorState(zeros, zeros + UNSEEN, zeros + UNSEEN, zero.unsqueeze(-1))


def track_floor(state: FloorState, error_power: Tensor) -> tuple[Tensor, FloorState]:
    """The power (..., bins) of the noise, by minimum statistics."""
    level = smooth(state.level, error_power, MEMORY)
    least, over = torch.minimum(state.least, level), state.age >= WINDOW_BLOCKS - 1
    after = FloorState(
        level,
        torch.where(over, level, least),
        torch.where(over, least, state.least_before),
        torch.where(over, 0, state.age + 1),
    )
    return BIAS * torch.minimum(least, state.least_before), after

"""How much echo gets past the filter, learnt during the call from powers alone.

Echo that no linear filter fits still rises and falls with the far end. Three references are each scaled, per
bin, to the error of the moments that the mask removed: the far end, the filter's estimate, and the far end's
whole power, since distortion spreads one bin over all.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from diffaec.config import DeviceConfig
from diffaec.dsp.framing import SILENCE, smooth
from diffaec.layout import REFERENCES

REFERENCE_MEMORY = 0.5  # 0.023 s
GAIN_MEMORY = 0.99  # 1.6 s


class LeakageState(NamedTuple):
    references: Tensor  # (..., REFERENCES, bins)
    explaining: Tensor  # (..., REFERENCES, bins); their mean over what was removed
    removed: Tensor  # (..., 1, bins); likewise of the error's power


def initial_leakage(config: DeviceConfig, zero: Tensor) -> LeakageState:
    each = zero.new_zeros(*zero.shape, REFERENCES, config.bins)
    return LeakageState(each, each, zero.new_zeros(*zero.shape, 1, config.bins))


def expect(state: LeakageState, far_power: Tensor, echo_power: Tensor) -> tuple[Tensor, LeakageState]:
    """The error's power (..., REFERENCES, bins) if it were all echo, by each reference."""
    newest = torch.stack([far_power, echo_power, far_power.mean(-1, keepdim=True).expand_as(far_power)], -2)
    references = smooth(state.references, newest, REFERENCE_MEMORY)
    # The second term bounds the guess when a far end begins, of which nothing has been learnt.
    relative = references / (state.explaining + (1 - GAIN_MEMORY) * references + SILENCE)
    return relative * state.removed, state._replace(references=references)


def learn(state: LeakageState, error_power: Tensor, mask: Tensor) -> LeakageState:
    weight = (1 - mask).square().unsqueeze(-2)
    return state._replace(
        explaining=smooth(state.explaining, weight * state.references, GAIN_MEMORY),
        removed=smooth(state.removed, weight * error_power.unsqueeze(-2), GAIN_MEMORY),
    )

"""Estimators of the observation noise Ψ_I: the part of the error that the filter must not adapt to.

An estimator is a module with `initial_state(zero)` and `forward(error_power, mask, state)`, which returns
Ψ_I (..., bins) and its next state.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from diffaec.config import PaperConfig
from diffaec.dsp.framing import smooth


class Window(NamedTuple):
    values: Tensor  # (..., length - 1, bins), the oldest first


def sliding_minimum(window: Window, value: Tensor) -> tuple[Tensor, Window]:
    """The minimum of `value` (..., bins) and those before it, and the window moved on by one."""
    values = torch.cat([window.values, value.unsqueeze(-2)], -2)
    return values.amin(-2), Window(values[..., 1:, :])


class MaskNoiseState(NamedTuple):
    near: Tensor  # (..., bins); Ψ_S
    rest: Tensor  # (..., bins); Υ
    window: Window


class MaskNoise(nn.Module):
    """The paper's proposal: what the mask keeps is the talker, and the floor of what it drops is noise.

    Echo that the filter has yet to learn is in neither term, so the step stays large after a path change.
    """

    def __init__(self, config: PaperConfig) -> None:
        super().__init__()
        self.config = config

    def initial_state(self, zero: Tensor) -> MaskNoiseState:
        zeros = zero.new_zeros(*zero.shape, self.config.bins)
        unseen = zero.new_full((*zero.shape, self.config.minimum_blocks - 1, self.config.bins), torch.inf)
        if not self.config.minimum_skips_unseen:
            unseen = torch.zeros_like(unseen)
        return MaskNoiseState(zeros, zeros, Window(unseen))

    def forward(self, error_power: Tensor, mask: Tensor, state: MaskNoiseState) -> tuple[Tensor, MaskNoiseState]:
        near = smooth(state.near, mask.square() * error_power, self.config.near_memory)
        rest = smooth(state.rest, (1 - mask).square() * error_power, self.config.noise_memory)
        slow, window = sliding_minimum(state.window, rest)
        return near + slow + self.config.error_share * error_power, MaskNoiseState(near, rest, window)


class ErrorNoise(nn.Module):
    """The baseline: the whole error counts as noise, so a path change looks like double talk."""

    def __init__(self, config: PaperConfig) -> None:
        super().__init__()
        self.config = config

    def initial_state(self, zero: Tensor) -> Tensor:
        return zero.new_zeros(*zero.shape, self.config.bins)

    def forward(self, error_power: Tensor, mask: Tensor | None, state: Tensor) -> tuple[Tensor, Tensor]:
        noise = smooth(state, error_power, self.config.baseline_memory)
        return noise, noise

"""A muted microphone. It says nothing of the room, so the filter keeps what it knows.

A microphone is muted once it suddenly hears nothing of an echo that the filter has fitted, and for as long as it
stays that quiet: its converter may still give dither or hum. An echo that has only become softer
ends the mute with its next syllable, and the filter must fit again before there can be another.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from diffaec.dsp.framing import SILENCE, smooth

UNHEARD = 1e12  # a noise power beside which no update moves the filter
FITTING = 4.0  # the microphone's power over the error's, in a block that the filter fits
MISSING = 20.0  # the echo estimate's power over the microphone's, where a mute begins
RISE = 8.0  # the microphone's power over its level in the mute, where that ends
MEMORY = 0.9  # 0.15 s; with which that level falls


class MuteState(NamedTuple):
    """Each is (..., 1)."""

    has_fitted: Tensor  # 1 if the filter has fitted a block since the last mute
    level: Tensor  # the microphone's power in this mute, or zero outside one


def initial_mute(zero: Tensor) -> MuteState:
    return MuteState(zero.unsqueeze(-1), zero.unsqueeze(-1))


def by_missing_echo(state: MuteState, mic: Tensor, echo: Tensor) -> MuteState:
    """Its level is positive while the microphone lacks the estimated echo, each (..., block)."""
    heard, expected, missed = (x.detach().square().sum(-1, keepdim=True) + SILENCE for x in (mic, echo, mic - echo))
    begins = (state.has_fitted > 0) & (expected > MISSING * heard)
    lasts = heard < RISE * state.level
    level = torch.where(lasts, torch.minimum(state.level, smooth(state.level, heard, MEMORY)), heard * begins)
    has_fitted = ((state.has_fitted > 0) | (heard > FITTING * missed)) & (level == 0)
    return MuteState(has_fitted.to(level.dtype), level)

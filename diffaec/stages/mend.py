"""Mend the inputs: drop overloud blocks, and remove offsets."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffaec.config import DeviceConfig
from diffaec.dsp import offset, overload, stereo


class MendState(NamedTuple):
    overload: overload.OverloadState | None
    offset: offset.OffsetState | None


class Inputs(NamedTuple):
    mic: Tensor  # (..., block)
    far: Tensor  # (..., channels, block); the mid, and any side
    recorded: Tensor  # (..., block); the microphone with its offset, which shows clipping and digital silence
    taken: Tensor  # (..., block); all that was taken from the microphone


def initial_state(config: DeviceConfig, zero: Tensor) -> MendState:
    return MendState(
        overload.initial_overload(config, zero) if config.overload else None,
        offset.initial_offset(config, zero) if config.dc_blocker else None,
    )


def mend(config: DeviceConfig, state: MendState, mic: Tensor, far: Tensor) -> tuple[Inputs, MendState]:
    limits, offsets = state
    signals = torch.cat([mic.unsqueeze(-2), stereo.mid_and_side(far) if config.stereo else far.unsqueeze(-2)], -2)
    if limits:
        signals, limits = overload.drop(limits, signals)
    recorded = signals[..., 0, :]
    if offsets:
        signals, offsets = offset.remove(offsets, signals)
    mended = signals[..., 0, :]
    return Inputs(mended, signals[..., 1:, :], recorded, mic - mended), MendState(limits, offsets)

"""Holes in the reference: packets that were played, but reach the canceller as zeros.

Their echo cannot be subtracted. But the filter knows when it will arrive, and about how loud.
"""

from typing import NamedTuple

from torch import Tensor

from diffaec.config import DeviceConfig
from diffaec.dsp.delay import Alignment
from diffaec.dsp.framing import hold_peak, power, push
from diffaec.dsp.kalman import FilterState

MEMORY = 0.65  # 0.037 s; of the far end's power across a hole; a long one is a pause
EMPTY = 1e-11  # two samples in a row with less than this share of that power are part of a hole


class HoleState(NamedTuple):
    held: Tensor  # (..., bins); a fast fading peak of the far end's power
    shares: Tensor  # (..., partitions, 1); of each partition's frame that is missing, the newest first


def initial_holes(config: DeviceConfig, zero: Tensor) -> HoleState:
    return HoleState(zero.new_zeros(*zero.shape, config.bins), zero.new_zeros(*zero.shape, config.partitions, 1))


def missed_echo(
    state: HoleState, heard: FilterState, aligned: Alignment, far_powers: Tensor
) -> tuple[Tensor, HoleState]:
    """The power (..., bins) of the holes' echo, given the aligned frames and their windowed powers (..., 2, bins)."""
    held = hold_peak(state.held, 2 * far_powers[..., 0, :], MEMORY)  # the window takes half, and the filter has none
    pairs = aligned.for_filter[..., 0, :].square().unflatten(-1, (-1, 2)).sum(-1)
    share = (pairs < EMPTY * held.mean(-1, keepdim=True)).to(held.dtype).mean(-1, keepdim=True)
    shares = push(state.shares, share)
    return held * (shares * power(heard.weights[..., : shares.shape[-2], :])).sum(-2), HoleState(held, shares)

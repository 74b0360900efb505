"""Holes in the reference: packets that were played, but reach the canceller as zeros.

Their echo cannot be subtracted. But the filter knows when it will arrive, and about how loud.
"""

from typing import NamedTuple

from torch import Tensor

from diffaec.dsp.framing import hold_peak, power, push
from diffaec.dsp.kalman import FilterState

MEMORY = 0.65  # of the far end's power across a hole; a long one is a pause
EMPTY = 1e-11  # two samples in a row with less than this share of that power are part of a hole


class HoleState(NamedTuple):
    held: Tensor  # (..., bins); a fast fading peak of the far end's power
    shares: Tensor  # (..., partitions, 1); of each partition's frame that is missing, the newest first


def initial_holes(first: FilterState) -> HoleState:
    return HoleState(first.uncertainty[..., 0, :], first.uncertainty[..., :1])


def missed_echo(state: HoleState, heard: FilterState, far_frame: Tensor, far_power: Tensor) -> tuple[Tensor, HoleState]:
    """The power (..., bins) of the holes' echo, given the newest frame (..., 2 * block) and its windowed power."""
    held = hold_peak(state.held, 2 * far_power, MEMORY)  # the window takes half, and the filter has none
    pairs = far_frame.square().unflatten(-1, (-1, 2)).sum(-1)
    share = (pairs < EMPTY * held.mean(-1, keepdim=True)).to(held.dtype).mean(-1, keepdim=True)
    shares = push(state.shares, share)
    return held * (shares * power(heard.weights)).sum(-2), HoleState(held, shares)

"""A loudspeaker that saturates: a curve on the far end's samples, ahead of the linear filter.

The curve is the identity plus a weighted sum of fixed shapes. The echo is linear in those weights, so they are
learnt during the call by recursive least squares, from the same error as the filter.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from diffaec.dsp.arithmetic import exact_product, settled
from diffaec.dsp.framing import SILENCE, hold_peak, join, rfft, spread
from diffaec.dsp.kalman import FRAME_OVER_BLOCK, FilterState
from diffaec.layout import SHAPES

KNEES = (0.12, 0.23, 0.42)  # where the curve may bend, as shares of the far end's peak
PEAK_MEMORY = 0.9999  # 160 s; 3 dB a minute
MEMORY = 0.997  # 5.3 s; of the evidence
HASTE = 3.0  # the filter keeps adapting to the curve as it is, which hides part of each needed step
PRIOR = 100.0  # the precision of the belief that the loudspeaker is linear
LARGEST_WEIGHT = 1.5
IDLE = 1e-5  # a block's share of the evidence, under which it counts as none


class LoudspeakerState(NamedTuple):
    peak: Tensor  # (..., 1); a slowly fading peak of the far end's samples
    spectra: Tensor  # (..., partitions, SHAPES, bins), complex; each shape of the far end, the newest first
    weights: Tensor  # (..., SHAPES)
    precision: Tensor  # (..., SHAPES, SHAPES); the normal equations' matrix, without the prior
    unsolved: Tensor  # (..., SHAPES); and what the weights have yet to meet of their right-hand side


def initial_loudspeaker(zero: Tensor, partitions: int, bins: int) -> LoudspeakerState:
    """A linear loudspeaker, whose curve is learnt from so many of the filter's first partitions."""

    def zeros(*shape: int) -> Tensor:
        return zero.new_zeros(*zero.shape, *shape)

    silence = zeros(partitions, SHAPES, bins)
    spectra = torch.complex(silence, silence)
    return LoudspeakerState(zeros(1), spectra, zeros(SHAPES), zeros(SHAPES, SHAPES), zeros(SHAPES))


def shapes(far: Tensor, peak: Tensor) -> Tensor:
    """(..., SHAPES, time): the part of `far` (..., time) between each knee and the next, and an even shape."""
    far, peak = far.unsqueeze(-2), peak.unsqueeze(-2)
    knees = torch.cat([knee * peak for knee in KNEES], -2)
    within = torch.minimum(torch.maximum(far, -knees), knees)
    between = torch.cat([within[..., 1:, :], far], -2) - within
    return torch.cat([between, within[..., -1:, :].square() / (peak + SILENCE)], -2)


def play(state: LoudspeakerState, far_frame: Tensor) -> tuple[Tensor, LoudspeakerState]:
    """The far end's last two blocks (..., 2 * block), as the loudspeaker is thought to give them out."""
    peak = hold_peak(state.peak, far_frame.abs().amax(-1, keepdim=True), PEAK_MEMORY)
    parts = shapes(far_frame, peak)
    spectra = torch.cat([rfft(parts).unsqueeze(-3), state.spectra[..., :-1, :, :]], -3)
    return far_frame + (state.weights.unsqueeze(-1) * parts).sum(-2), state._replace(peak=peak, spectra=spectra)


def _evidence(state: LoudspeakerState, heard: FilterState, error: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """One block's share of the normal equations: of the matrix (..., SHAPES, SHAPES) and the right-hand side.

    The echo's gain is eliminated as one more unknown of each block. It is the filter's to learn, and a
    change of volume would otherwise bend the curve.
    """
    count = state.spectra.shape[-3]
    sources = torch.cat([state.spectra, heard.far[..., :count, :].unsqueeze(-2)], -2)
    echoes = (sources * heard.weights[..., :count, :].unsqueeze(-2)).sum(-3)
    rows = torch.cat([echoes, error.unsqueeze(-2)], -2) * spread(variance.rsqrt())
    parts = settled(join(rows.real, rows.imag))
    products = exact_product(parts, parts.mT)
    with_gain = products[..., SHAPES : SHAPES + 1, :]
    products = products - with_gain.mT * with_gain / (with_gain[..., SHAPES : SHAPES + 1] + 1e-3)
    return products[..., :SHAPES, :SHAPES] / FRAME_OVER_BLOCK, products[..., :SHAPES, -1]


def learn(state: LoudspeakerState, heard: FilterState, error: Tensor, variance: Tensor) -> LoudspeakerState:
    """Move the weights so as to explain `error` (..., bins), complex, where each bin counts by 1 / `variance`.

    One step of steepest descent a block, with the best length, stands in for solving the equations.
    """
    matrix, side = _evidence(state, heard, error, variance)
    precision = MEMORY * state.precision + matrix
    unsolved = MEMORY * state.unsolved + HASTE * side - (1 - MEMORY) * PRIOR * state.weights
    # With no new evidence the steps zigzag chaotically, to no effect, and their gradient would grow without bound.
    is_idle = matrix.abs().sum((-2, -1)) < IDLE * precision.abs().sum((-2, -1))
    unsolved = torch.where(is_idle.unsqueeze(-1), unsolved.detach(), unsolved)

    effect = (precision * unsolved.unsqueeze(-2)).sum(-1) + PRIOR * unsolved
    length = unsolved.square().sum(-1, keepdim=True) / ((unsolved * effect).sum(-1, keepdim=True).abs() + 1e-6)
    weights = (state.weights + length * unsolved).clamp(-LARGEST_WEIGHT, LARGEST_WEIGHT)
    return state._replace(weights=weights, precision=precision, unsolved=unsolved - length * effect)

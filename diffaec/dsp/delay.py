"""Finding the echo's delay, to the nearest block, and delaying the far end to match.

The choice of delay is discrete, so it has no gradient; the scores and the far end that it selects do.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from diffaec.dsp.arithmetic import squash
from diffaec.dsp.coherence import CHANCE_MARGIN, Correlator, correlate, initial_correlator, whiten
from diffaec.dsp.framing import from_parts, join, push
from diffaec.dsp.kalman import FilterState

MARGIN = 1.4  # a rival delay must score this many times the present one, and more than chance,
PATIENCE = 4  # for this many blocks in a row


class DelayState(NamedTuple):
    far_blocks: Tensor  # (..., delays + 1, block), the newest first
    levels: Tensor  # (..., 2, probes); mean power of the microphone and the far end
    far_spectra: Tensor  # these three are the `Correlator` of the far end with its echo
    cross: Tensor
    chance: Tensor
    peak: Tensor  # (..., 1); the delay in use, in blocks
    streak: Tensor  # (..., 1); for how many blocks a rival has led
    scores: Tensor  # (..., 2); of the delay in use and of the best. About 1 means no echo
    early: Tensor  # (..., 1); by how many blocks more than one the filter begins ahead of `peak`


class Evidence(NamedTuple):
    """What is known of each delay. Optional parts add to it."""

    white: Tensor  # (..., 2, probes), complex; the microphone and the far end, whitened
    coherences: Tensor  # (..., delays)
    scores: Tensor  # (..., delays); by which the delay is chosen
    credit: Tensor  # (..., 1); a factor on the far end: 1, but 0 if it is only sidetone
    cues: tuple[Tensor, ...] = ()  # each (..., n), for the network


class Alignment(NamedTuple):
    for_filter: Tensor  # (..., channels, 2 * block); the far end's frame, `lead` blocks ahead of its echo
    far_frames: Tensor  # (..., 2, 2 * block); for the network: one block ahead, and at the delay that scores best now
    lags: Tensor  # (..., 3); of those three frames, in blocks
    moved: Tensor  # (..., 1); by how many blocks the delay has just grown
    cues: Tensor  # (..., CUES), and those of the evidence
    coherences: Tensor  # these two are the evidence's
    credit: Tensor


def initial_delay(zero: Tensor, delays: int, block: int) -> DelayState:
    def zeros(*shape: int) -> Tensor:
        return zero.new_zeros(*zero.shape, *shape)

    forward = initial_correlator(zero, delays, block)
    levels = zeros(2, forward.cross.shape[-1])
    return DelayState(zeros(delays + 1, block), levels, *forward, zeros(1), zeros(1), zeros(2), zeros(1))


def blocks_behind(state: DelayState) -> Tensor:
    """By how many blocks (..., 1) the far end is delayed on its way to the filter."""
    return (state.peak - 1).clamp_min(0) - state.early


def choose(state: DelayState, scores: Tensor) -> tuple[Tensor, DelayState]:
    """The delay (..., 1) that scores best just now. It replaces the one in use once it has led for long enough."""
    present, best = scores.gather(-1, state.peak.long()), scores.amax(-1, keepdim=True)
    challenged = best > (MARGIN * present).clamp_min(CHANCE_MARGIN)
    streak = (state.streak + 1) * challenged.to(scores.dtype)
    leader = scores.argmax(-1, keepdim=True).to(scores.dtype)
    peak = torch.where(streak >= PATIENCE, leader, state.peak)
    return leader, state._replace(peak=peak, streak=streak, scores=join(present, best))


def listen(state: DelayState, far: Tensor, mic_spectrum: Tensor, far_spectrum: Tensor) -> tuple[Evidence, DelayState]:
    """Take in one block of the far end (..., block), and the windowed spectra (..., bins) of both signals."""
    white, levels = whiten(state.levels, mic_spectrum, far_spectrum)
    forward = Correlator(state.far_spectra, state.cross, state.chance)
    coherences, forward = correlate(forward, white[..., 1, :], white[..., 0, :])
    after = state._replace(far_blocks=push(state.far_blocks, far), levels=levels)
    after = after._replace(far_spectra=forward.spectra, cross=forward.cross, chance=forward.chance)
    return Evidence(white, coherences, coherences, torch.ones_like(state.peak)), after


def frames_at(blocks: Tensor, lags: Tensor) -> Tensor:
    """The frames (..., n, 2 * block) that ended `lags` (..., n) ago, of a history (..., age, block)."""
    rows = torch.stack([lags + 1, lags], -1).flatten(-2).long()
    return blocks.gather(-2, rows.unsqueeze(-1).expand(*rows.shape, blocks.shape[-1])).reshape(*lags.shape, -1)


def align(state: DelayState, evidence: Evidence, lead: int) -> tuple[Alignment, DelayState]:
    """Choose the delay, and delay the far end by it."""
    leader, after = choose(state, evidence.scores)
    just_ahead = (after.peak - 1).clamp_min(0)
    after = after._replace(early=just_ahead.clamp_max(lead - 1))
    lags, moved = torch.cat([blocks_behind(after), just_ahead, leader], -1), blocks_behind(after) - blocks_behind(state)
    for_filter, frames = (frames_at(after.far_blocks, lags) * evidence.credit.unsqueeze(-1)).split([1, 2], -2)
    all_cues = torch.cat([cues(state, after, moved), *evidence.cues], -1)
    return Alignment(for_filter, frames, lags, moved, all_cues, evidence.coherences, evidence.credit), after


def cues(before: DelayState, after: DelayState, moved: Tensor) -> Tensor:
    """What a network may want to know (..., CUES): the scores, any move, and whether this block raised the scores."""
    rise = squash(4 * (after.scores - before.scores), 2)
    return torch.cat([torch.log1p(after.scores) - 1, moved.abs().clamp_max(2), rise], -1)


def follow(state: FilterState, moved: Tensor, partitions: int) -> FilterState:
    """Shift the partitions against a change (..., 1) of the far end's delay, so that the filter keeps its effect.

    Each channel of the far end has so many `partitions`, and zeros fill up its own.
    """
    count = state.far.shape[-2]
    rows = torch.arange(count, dtype=moved.dtype, device=moved.device)
    within = (rows % partitions + moved).unsqueeze(-1)
    index = (rows + moved).clamp(0, count - 1).long().unsqueeze(-1).expand(state.far.shape)
    inside = (within >= 0) & (within < partitions)
    far, weights = (
        from_parts(spectra.real.gather(-2, index) * inside, spectra.imag.gather(-2, index) * inside)
        for spectra in (state.far, state.weights)
    )
    return state._replace(far=far, weights=weights)

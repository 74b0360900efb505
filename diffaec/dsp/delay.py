"""Finding the echo's delay, to the nearest block, and delaying the far end to match.

The choice of delay is discrete, so it has no gradient; the scores and the far end that it selects do.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from diffaec.dsp import envelopes
from diffaec.dsp.arithmetic import squash
from diffaec.dsp.coherence import CHANCE_MARGIN, Correlator, correlate, lead_cues, probe, sidetone, whiten
from diffaec.dsp.framing import SILENCE, from_parts, join, power, push
from diffaec.dsp.kalman import FilterState

MARGIN = 1.4  # a rival delay must score this many times the present one, and more than chance,
PATIENCE = 4  # for this many blocks in a row
LEAD = 1  # partitions kept ahead of the strongest, for what arrives before it
CUES = 5
MORE_CUES = 8  # with envelopes
LEADS = 6  # blocks by which the microphone may be found ahead of the far end
FITTING = 0.5  # the least share of the filter's estimate that the microphone must bear out


class DelayState(NamedTuple):
    far_blocks: Tensor  # (..., delays + 1, block), the newest first
    levels: Tensor  # (..., 2, probes); mean power of the microphone and the far end
    far_spectra: Tensor  # these three are the `Correlator` of the far end with its echo
    cross: Tensor
    chance: Tensor
    peak: Tensor  # (..., 1); the delay in use, in blocks
    streak: Tensor  # (..., 1); for how many blocks a rival has led
    scores: Tensor  # (..., 2); of the delay in use and of the best. About 1 means no echo
    shapes: envelopes.EnvelopeState | None
    reverse: Correlator | None  # of the microphone with the far end, as when a headset plays the talker back


class Alignment(NamedTuple):
    far_frames: Tensor  # (..., 2, 2 * block): delayed for the filter, and by the delay that scores best just now
    moved: Tensor  # (..., 1); by how many blocks the delay has just grown
    cues: Tensor  # (..., CUES), and MORE_CUES with envelopes
    attended: Tensor | None  # (..., 1, bands)
    credit: Tensor  # (..., 1); the factor that those have been given: 1, but 0 for a far end that is only sidetone


def initial_delay(zero: Tensor, delays: int, block: int, bands: int = 0) -> DelayState:
    """With `bands`, the tracker uses envelopes too."""

    def zeros(*shape: int) -> Tensor:
        return zero.new_zeros(*zero.shape, *shape)

    def correlator(lags: int) -> Correlator:
        spectra = torch.complex(zeros(lags, probes), zeros(lags, probes))
        return Correlator(spectra, spectra, zeros(lags))

    probes = probe(zeros(block + 1)).shape[-1]
    more = (envelopes.initial_envelopes(zero, delays, probes, bands), correlator(1 + LEADS)) if bands else (None, None)
    return DelayState(
        zeros(delays + 1, block), zeros(2, probes), *correlator(delays), zeros(1), zeros(1), zeros(2), *more
    )


def blocks_behind(state: DelayState) -> Tensor:
    """By how many blocks (..., 1) the far end is delayed on its way to the filter."""
    return (state.peak - LEAD).clamp_min(0)


def choose(state: DelayState, scores: Tensor) -> tuple[Tensor, DelayState]:
    """The delay (..., 1) that scores best just now. It replaces the one in use once it has led for long enough."""
    present, best = scores.gather(-1, state.peak.long()), scores.amax(-1, keepdim=True)
    challenged = best > (MARGIN * present).clamp_min(CHANCE_MARGIN)
    streak = (state.streak + 1) * challenged.to(scores.dtype)
    leader = scores.argmax(-1, keepdim=True).to(scores.dtype)
    peak = torch.where(streak >= PATIENCE, leader, state.peak)
    return leader, state._replace(peak=peak, streak=streak, scores=join(present, best))


def align(
    state: DelayState, far: Tensor, mic_spectrum: Tensor, far_spectrum: Tensor, far_bands: Tensor | None = None
) -> tuple[Alignment, DelayState]:
    """Take in one block of the far end (..., block), and the windowed spectra (..., bins) of both signals.

    With envelopes, `far_bands` (..., bands) are the far end's band powers.
    """
    white, levels = whiten(state.levels, mic_spectrum, far_spectrum)
    mic_white, far_white = white[..., 0, :], white[..., 1, :]
    coherences, forward = correlate(Correlator(state.far_spectra, state.cross, state.chance), far_white, mic_white)
    after = state._replace(far_blocks=push(state.far_blocks, far), levels=levels)
    after = after._replace(far_spectra=forward.spectra, cross=forward.cross, chance=forward.chance)
    scores, attended, more_cues, credit = coherences, None, [], torch.ones_like(state.peak)
    if state.shapes is not None and state.reverse is not None and far_bands is not None:
        correlations, shapes = envelopes.correlate(state.shapes, power(white), far_bands)
        leads, reverse = correlate(state.reverse, mic_white, far_white)
        leading = lead_cues(coherences, leads)
        credit = 1 - sidetone(reverse, leading[..., 1:])
        scores = credit * (coherences + envelopes.scores(correlations))
        attended = credit.unsqueeze(-1) * envelopes.attend(shapes, correlations)
        after = after._replace(shapes=shapes, reverse=reverse)
        more_cues = [credit * _shape_cues(correlations, state.peak), leading]
    leader, after = choose(after, scores)

    behind = blocks_behind(after)
    rows = torch.cat([behind + 1, behind, leader + 1, leader], -1).long()
    blocks = after.far_blocks.gather(-2, rows.unsqueeze(-1).expand(*rows.shape, far.shape[-1]))
    frames, moved = blocks.reshape(*far.shape[:-1], 2, -1) * credit.unsqueeze(-1), behind - blocks_behind(state)
    if more_cues:
        more_cues.append(_hole_cues(frames))
    return Alignment(frames, moved, torch.cat([cues(state, after, moved), *more_cues], -1), attended, credit), after


def cues(before: DelayState, after: DelayState, moved: Tensor) -> Tensor:
    """What a network may want to know (..., CUES): the scores, any move, and whether this block raised the scores."""
    rise = squash(4 * (after.scores - before.scores), 2)
    return torch.cat([torch.log1p(after.scores) - 1, moved.abs().clamp_max(2), rise], -1)


def _shape_cues(correlations: Tensor, peak: Tensor) -> Tensor:
    """Both correlations, at the delay in use and at the best (..., 4)."""
    present = correlations.gather(-1, peak.long().unsqueeze(-1).expand(*correlations.shape[:-1], 1))
    return 4 * join(present.squeeze(-1), correlations.amax(-1))


def _hole_cues(frames: Tensor) -> Tensor:
    """How far the quietest quarter of each frame (..., 2, samples) is under its mean, as where a packet was lost."""
    quarters = frames.square().unflatten(-1, (4, -1)).sum(-1)
    return -((quarters.amin(-1) + SILENCE) / (quarters.mean(-1) + SILENCE) + 1e-5).log() / 4


def shift_partitions(spectra: Tensor, moved: Tensor) -> Tensor:
    """Shift (..., partitions, bins), complex, against a change (..., 1) of the far end's delay, filling with zeros."""
    count = spectra.shape[-2]
    source = (torch.arange(count, dtype=moved.dtype, device=moved.device) + moved).unsqueeze(-1)
    index, inside = source.clamp(0, count - 1).long().expand(spectra.shape), (source >= 0) & (source < count)
    return from_parts(spectra.real.gather(-2, index) * inside, spectra.imag.gather(-2, index) * inside)


def follow(state: FilterState, moved: Tensor) -> FilterState:
    """Shift the partitions against a change (..., 1) of the far end's delay, so that the filter keeps its effect."""
    return state._replace(far=shift_partitions(state.far, moved), weights=shift_partitions(state.weights, moved))


def has_jumped(moved: Tensor, echo_power: Tensor, borne_out: Tensor) -> Tensor:
    """1 (..., 1, 1) if the echo itself has moved, and 0 if at most the tracker has corrected its choice.

    `echo_power` and `borne_out` (..., bins) are running means of |D̂|² and of the real part of Y D̂*.
    """
    misfit = borne_out.sum(-1, keepdim=True) < FITTING * echo_power.sum(-1, keepdim=True)
    return (misfit & (moved != 0)).to(moved.dtype).unsqueeze(-1)


def start_over(before: FilterState, followed: FilterState, jumped: Tensor) -> FilterState:
    """After a jump the room is the same, but less than a block off: its phases are lost, and its power is a prior."""
    return FilterState(
        followed.far, followed.weights * (1 - jumped), followed.uncertainty + jumped * power(before.weights)
    )

"""Finding the echo's delay, to the nearest block, and delaying the far end to match.

The choice of delay is discrete, so it has no gradient; the scores and the far end that it selects do.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from diffaec.dsp.arithmetic import exact_product, squash
from diffaec.dsp.framing import SILENCE, from_parts, join, power, push, smooth
from diffaec.dsp.kalman import FilterState

WHITENING_MEMORY = 0.95
CORRELATION_MEMORY = 0.98
MARGIN = 1.4  # a rival delay must score this many times the present one,
CHANCE_MARGIN = 3.0  # and this many times what unrelated signals would,
PATIENCE = 4  # for this many blocks in a row
LEAD = 1  # partitions kept ahead of the strongest, for what arrives before it
CUES = 5


class DelayState(NamedTuple):
    far_blocks: Tensor  # (..., delays + 1, block), the newest first
    levels: Tensor  # (..., 2, probes); mean power of the microphone and the far end
    far_spectra: Tensor  # (..., delays, probes), complex, whitened, the newest first
    cross: Tensor  # (..., delays, probes), complex
    chance: Tensor  # (..., delays); the power that `cross` would have if the two were unrelated
    peak: Tensor  # (..., 1); the delay in use, in blocks
    streak: Tensor  # (..., 1); for how many blocks a rival has led
    scores: Tensor  # (..., 2); of the delay in use and of the best. About 1 means no echo


class Alignment(NamedTuple):
    far_frames: Tensor  # (..., 2, 2 * block): delayed for the filter, and by the delay that scores best just now
    moved: Tensor  # (..., 1); by how many blocks the delay has just grown


def probe(spectrum: Tensor) -> Tensor:
    """The bins that are compared: every other one from 250 to 3250 Hz, where small loudspeakers work."""
    block = spectrum.shape[-1] - 1
    return spectrum[..., block // 32 : block * 13 // 32 : 2]


def initial_delay(zero: Tensor, delays: int, block: int) -> DelayState:
    def zeros(*shape: int) -> Tensor:
        return zero.new_zeros(*zero.shape, *shape)

    probes = probe(zeros(block + 1)).shape[-1]
    spectra = torch.complex(zeros(delays, probes), zeros(delays, probes))
    blocks, levels = zeros(delays + 1, block), zeros(2, probes)
    return DelayState(blocks, levels, spectra, spectra, zeros(delays), zeros(1), zeros(1), zeros(2))


def blocks_behind(state: DelayState) -> Tensor:
    """By how many blocks (..., 1) the far end is delayed on its way to the filter."""
    return (state.peak - LEAD).clamp_min(0)


def correlate(state: DelayState, mic: Tensor, far: Tensor) -> tuple[Tensor, DelayState]:
    """Score each delay (..., delays) by the coherence of two windowed spectra (..., bins), over chance."""
    both = torch.cat([probe(mic).unsqueeze(-2), probe(far).unsqueeze(-2)], -2)
    powers = power(both)
    levels = smooth(state.levels, powers, WHITENING_MEMORY)
    white = both * (powers + 0.3 * levels + SILENCE).rsqrt()
    mic_white, far_spectra = white[..., :1, :], push(state.far_spectra, white[..., 1, :])
    product = far_spectra * mic_white.conj()
    cross = CORRELATION_MEMORY * state.cross + product
    chance = CORRELATION_MEMORY**2 * state.chance + power(product).sum(-1)
    # One block's worth of chance in the denominator lets old or scant evidence count for nothing.
    scores = power(cross).sum(-1) / (chance + product.shape[-1])
    return scores, state._replace(levels=levels, far_spectra=far_spectra, cross=cross, chance=chance)


def align(state: DelayState, far: Tensor, mic_spectrum: Tensor, far_spectrum: Tensor) -> tuple[Alignment, DelayState]:
    """Take in one block of the far end (..., block), and the windowed spectra (..., bins) of both signals."""
    scores, state = correlate(state, mic_spectrum, far_spectrum)
    present, best = scores.gather(-1, state.peak.long()), scores.amax(-1, keepdim=True)
    challenged = best > (MARGIN * present).clamp_min(CHANCE_MARGIN)
    streak = (state.streak + 1) * challenged.to(far.dtype)
    leader = scores.argmax(-1, keepdim=True).to(far.dtype)
    peak = torch.where(streak >= PATIENCE, leader, state.peak)
    after = state._replace(far_blocks=push(state.far_blocks, far), peak=peak, streak=streak, scores=join(present, best))

    behind = blocks_behind(after)
    rows = torch.cat([behind + 1, behind, leader + 1, leader], -1).long()
    blocks = after.far_blocks.gather(-2, rows.unsqueeze(-1).expand(*rows.shape, far.shape[-1]))
    return Alignment(blocks.reshape(*far.shape[:-1], 2, -1), behind - blocks_behind(state)), after


def cues(before: DelayState, after: DelayState, moved: Tensor) -> Tensor:
    """What a network may want to know (..., CUES): the scores, any move, and whether this block raised the scores."""
    rise = squash(4 * (after.scores - before.scores), 2)
    return torch.cat([torch.log1p(after.scores) - 1, moved.abs().clamp_max(2), rise], -1)


def follow(state: FilterState, moved: Tensor) -> FilterState:
    """Shift the partitions against a change (..., 1) of the far end's delay, so that the filter keeps its effect."""
    index = torch.arange(state.uncertainty.shape[-2], dtype=moved.dtype, device=moved.device)
    shift = (index - index.unsqueeze(-1) == moved.unsqueeze(-1)).to(moved.dtype)

    def shifted(spectra: Tensor) -> Tensor:
        return from_parts(exact_product(shift, spectra.real), exact_product(shift, spectra.imag))

    return state._replace(far=shifted(state.far), weights=shifted(state.weights))

"""Evidence on the delay that needs no steady phase, and a soft choice among delays.

An echo whose delay wanders has no coherence with the far end, but its spectrum still has the same shape. And
after a change of delay, a few blocks of that shape say more than the slow coherence does.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from diffaec.config import DeviceConfig
from diffaec.dsp.arithmetic import exact_product
from diffaec.dsp.delay import Alignment, Evidence
from diffaec.dsp.framing import SILENCE, hold_peak, join, power, push, smooth
from diffaec.layout import probed_bins

CENTRE_MEMORY = 0.8  # 0.072 s
SLOW_MEMORY, FAST_MEMORY = 0.99, 0.9  # 1.6 s and 0.15 s
SCORE_GAIN = 60.0  # puts a squared correlation on the scale of the coherence's scores
SHARPNESS = 12.0  # of the attention, per unit of correlation
SLOW_SCANT, FAST_SCANT = 2.0, 0.2  # energies beside which scant evidence counts for little
PLAYED_MEMORY = 0.9  # 0.15 s; 29 dB a second


class EnvelopeState(NamedTuple):
    centres: Tensor  # (..., 2, probes); recent mean shape of the microphone and the far end
    far_shapes: Tensor  # (..., delays, probes), less that mean, the newest first
    products: Tensor  # (..., 2, delays); with the microphone's shape, over a long and a short time
    energies: Tensor  # (..., 2, delays); the mean of the two shapes' energies, likewise
    far_bands: Tensor  # (..., delays, bands); powers, the newest first
    played: Tensor  # (..., bands); a fading peak of those powers


def initial_envelopes(config: DeviceConfig, zero: Tensor) -> EnvelopeState:
    delays, probes, bands = config.delay_blocks, len(probed_bins(config.block)), config.bands
    shapes = (2, probes), (delays, probes), (2, delays), (2, delays), (delays, bands), (bands,)
    return EnvelopeState(*(zero.new_zeros(*zero.shape, *shape) for shape in shapes))


def _both_memories(sums: Tensor, newest: Tensor) -> Tensor:
    return torch.stack([SLOW_MEMORY * sums[..., 0, :] + newest, FAST_MEMORY * sums[..., 1, :] + newest], -2)


def _track(state: EnvelopeState, whitened_powers: Tensor, far_bands: Tensor) -> EnvelopeState:
    """Take in the two signals' shapes (..., 2, probes)."""
    shapes = whitened_powers - state.centres
    shapes = shapes - shapes.mean(-1, keepdim=True)  # or any two sounds that begin together would match
    mic, far_shapes = shapes[..., :1, :], push(state.far_shapes, shapes[..., 1, :])
    products = _both_memories(state.products, (far_shapes * mic).mean(-1))
    energies = _both_memories(state.energies, (far_shapes.square().mean(-1) + mic.square().mean(-1)) / 2)
    centres = smooth(state.centres, whitened_powers, CENTRE_MEMORY)
    return EnvelopeState(centres, far_shapes, products, energies, push(state.far_bands, far_bands), state.played)


def _correlations(state: EnvelopeState) -> Tensor:
    """Of the shapes (..., 2, delays), over a long and a short time."""
    slow, fast = state.energies.unbind(-2)
    return state.products / torch.stack([slow + SLOW_SCANT, fast + FAST_SCANT], -2)


def add_evidence(
    state: EnvelopeState, evidence: Evidence, far_bands: Tensor, peak: Tensor
) -> tuple[Evidence, EnvelopeState]:
    """Add to each delay's score. The cues are both correlations, at the delay in use, `peak`, and at the best."""
    state = _track(state, power(evidence.white), far_bands)
    correlations = _correlations(state)
    present = correlations.gather(-1, peak.long().unsqueeze(-1).expand(*correlations.shape[:-1], 1))
    cues = 4 * join(present.squeeze(-1), correlations.amax(-1))
    scores = evidence.scores + SCORE_GAIN * correlations[..., 0, :].relu().square()
    return evidence._replace(scores=scores, cues=(*evidence.cues, cues)), state


def add_hole_cues(aligned: Alignment) -> Alignment:
    """How far the quietest quarter of each frame is under its mean, as where a packet was lost."""
    quarters = aligned.far_frames.square().unflatten(-1, (4, -1)).sum(-1)
    cues = -((quarters.amin(-1) + SILENCE) / (quarters.mean(-1) + SILENCE) + 1e-5).log() / 4
    return aligned._replace(cues=join(aligned.cues, cues))


def attend(state: EnvelopeState, credit: Tensor) -> tuple[Tensor, EnvelopeState]:
    """The far end's band powers (..., 2, bands): over the delays by how well each fits, and as lately played."""
    weights = torch.softmax(SHARPNESS * _correlations(state).sum(-2, keepdim=True), -1)
    attended = credit * exact_product(weights, state.far_bands).squeeze(-2)
    played = hold_peak(state.played, credit * state.far_bands[..., 0, :], PLAYED_MEMORY)
    return torch.stack([attended, played], -2), state._replace(played=played)

"""How coherent two signals are at each lag, and what it means when the microphone comes first."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffaec.dsp.framing import SILENCE, join, power, push, smooth

WHITENING_MEMORY = 0.95
CORRELATION_MEMORY = 0.98
CHANCE_MARGIN = 3.0  # a score that unrelated signals, which average 1, seldom reach


class Correlator(NamedTuple):
    spectra: Tensor  # (..., lags, probes), complex; of the signal that comes first, whitened, the newest first
    cross: Tensor  # (..., lags, probes), complex
    chance: Tensor  # (..., lags); the power that `cross` would have if the two were unrelated


def probe(spectrum: Tensor) -> Tensor:
    """The bins that are compared: every other one from 250 to 3250 Hz, where small loudspeakers work."""
    block = spectrum.shape[-1] - 1
    return spectrum[..., block // 32 : block * 13 // 32 : 2]


def whiten(levels: Tensor, mic: Tensor, far: Tensor) -> tuple[Tensor, Tensor]:
    """The probes (..., 2, probes) of two windowed spectra (..., bins), each under 1 in size; and the next levels."""
    both = torch.cat([probe(mic).unsqueeze(-2), probe(far).unsqueeze(-2)], -2)
    powers = power(both)
    levels = smooth(levels, powers, WHITENING_MEMORY)
    return both * (powers + 0.3 * levels + SILENCE).rsqrt(), levels


def correlate(state: Correlator, first: Tensor, second: Tensor) -> tuple[Tensor, Correlator]:
    """Score each lag (..., lags) of `second` behind `first`, both (..., probes), by their coherence over chance."""
    spectra = push(state.spectra, first)
    product = spectra * second.unsqueeze(-2).conj()
    cross = CORRELATION_MEMORY * state.cross + product
    chance = CORRELATION_MEMORY**2 * state.chance + power(product).sum(-1)
    # One block's worth of chance in the denominator lets old or scant evidence count for nothing.
    return power(cross).sum(-1) / (chance + product.shape[-1]), Correlator(spectra, cross, chance)


def lead_cues(lags: Tensor, leads: Tensor) -> Tensor:
    """How clearly the microphone comes first (..., 2). No echo does, so it is the talker who is in the far end."""
    ahead = leads[..., 1:].amax(-1, keepdim=True)
    behind = lags[..., min(1, lags.shape[-1] - 1) :].amax(-1, keepdim=True)
    return join(torch.log1p(ahead) - 1, 4 * (ahead - behind).relu() / (ahead + behind + CHANCE_MARGIN))


def sidetone(reverse: Correlator, lead: Tensor) -> Tensor:
    """From 0 to 1 (..., 1): how sure it is that the far end is only a late copy of the microphone.

    A real echo can come first too, if the reference is late. But a loudspeaker and a room bend its phase, where a
    copy's turns by the same angle from each probe to the next. A delay between two lags shows in both, in phase
    at the probes, so neighbouring lags are added and the strongest pair is judged.
    """
    pairs = reverse.cross[..., 1:, :] + reverse.cross[..., :-1, :]
    turns = pairs[..., 1:] * pairs[..., :-1].conj()
    straight = power(turns.sum(-1)).amax(-1) / ((power(turns) + SILENCE).sqrt().sum(-1).square().amax(-1) + 1)
    return (4 * lead - 1.5).clamp(0, 1) * (7 * straight.unsqueeze(-1) - 5.6).clamp(0, 1)

"""How coherent two signals are at each lag."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffaec.dsp.framing import SILENCE, power, push, smooth
from diffaec.layout import probed_bins

WHITENING_MEMORY = 0.95  # 0.31 s
CORRELATION_MEMORY = 0.98  # 0.79 s
CHANCE_MARGIN = 3.0  # a score that unrelated signals, which average 1, seldom reach


class Correlator(NamedTuple):
    spectra: Tensor  # (..., lags, probes), complex; of the signal that comes first, whitened, the newest first
    cross: Tensor  # (..., lags, probes), complex
    chance: Tensor  # (..., lags); the power that `cross` would have if the two were unrelated


def probe(spectrum: Tensor) -> Tensor:
    """The bins that are compared."""
    bins = probed_bins(spectrum.shape[-1] - 1)
    return spectrum[..., bins.start : bins.stop : bins.step]


def initial_correlator(zero: Tensor, lags: int, block: int) -> Correlator:
    zeros = zero.new_zeros(*zero.shape, lags, len(probed_bins(block)))
    return Correlator(torch.complex(zeros, zeros), torch.complex(zeros, zeros), zero.new_zeros(*zero.shape, lags))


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

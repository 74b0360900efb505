"""Evidence on the delay that needs no steady phase, and a soft choice among delays.

An echo whose delay wanders has no coherence with the far end, but its spectrum still has the same shape. And
after a change of delay, a few blocks of that shape say more than the slow coherence does.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from diffaec.dsp.arithmetic import exact_product
from diffaec.dsp.framing import push, smooth

CENTRE_MEMORY = 0.8
SLOW_MEMORY, FAST_MEMORY = 0.99, 0.9
SCORE_GAIN = 60.0  # puts a squared correlation on the scale of the coherence's scores
SHARPNESS = 12.0  # of the attention, per unit of correlation


class EnvelopeState(NamedTuple):
    centres: Tensor  # (..., 2, probes); recent mean shape of the microphone and the far end
    far_shapes: Tensor  # (..., delays, probes), less that mean, the newest first
    products: Tensor  # (..., 2, delays); with the microphone's shape, over a long and a short time
    energies: Tensor  # (..., 2, delays); the mean of the two shapes' energies, likewise
    far_bands: Tensor  # (..., delays, bands); powers, the newest first


def initial_envelopes(zero: Tensor, delays: int, probes: int, bands: int) -> EnvelopeState:
    shapes = (2, probes), (delays, probes), (2, delays), (2, delays), (delays, bands)
    return EnvelopeState(*(zero.new_zeros(*zero.shape, *shape) for shape in shapes))


def _both_memories(sums: Tensor, newest: Tensor) -> Tensor:
    return torch.stack([SLOW_MEMORY * sums[..., 0, :] + newest, FAST_MEMORY * sums[..., 1, :] + newest], -2)


def correlate(state: EnvelopeState, whitened_powers: Tensor, far_bands: Tensor) -> tuple[Tensor, EnvelopeState]:
    """Correlations (..., 2, delays) over a long and a short time, of the two signals' shapes (..., 2, probes)."""
    shapes = whitened_powers - state.centres
    shapes = shapes - shapes.mean(-1, keepdim=True)  # or any two sounds that begin together would match
    mic, far_shapes = shapes[..., :1, :], push(state.far_shapes, shapes[..., 1, :])
    products = _both_memories(state.products, (far_shapes * mic).mean(-1))
    energies = _both_memories(state.energies, (far_shapes.square().mean(-1) + mic.square().mean(-1)) / 2)
    centres = smooth(state.centres, whitened_powers, CENTRE_MEMORY)
    after = EnvelopeState(centres, far_shapes, products, energies, push(state.far_bands, far_bands))
    # The constants let scant evidence count for little.
    return torch.stack(
        [products[..., 0, :] / (energies[..., 0, :] + 2), products[..., 1, :] / (energies[..., 1, :] + 0.2)], -2
    ), after


def scores(correlations: Tensor) -> Tensor:
    """What the shapes add (..., delays) to the scores of `coherence.correlate`."""
    return SCORE_GAIN * correlations[..., 0, :].relu().square()


def attend(state: EnvelopeState, correlations: Tensor) -> Tensor:
    """The far end's band powers (..., 1, bands), averaged over the delays by how well each fits just now."""
    weights = torch.softmax(SHARPNESS * correlations.sum(-2, keepdim=True), -1)
    return exact_product(weights, state.far_bands)

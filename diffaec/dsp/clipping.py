"""A microphone that clips. Its flat tops hide the talker, and subtracting the whole echo there leaves a click."""

import torch
from torch import Tensor

from diffaec.dsp.arithmetic import exact_product

FLATNESS = 1e-4  # wide enough for the two limits of 16 bits, 32767 and -32768
FEWEST = 3  # samples of one block at its largest magnitude; speech does that only when clipped
REACH = 12  # samples to either side from which a gap is filled


def find_clipped(mic: Tensor) -> Tensor:
    """1 for each sample of a block (..., block) that was clipped, else 0."""
    size = mic.abs()
    at_top = (size >= (1 - FLATNESS) * size.amax(-1, keepdim=True)).to(mic.dtype)
    return at_top * (at_top.sum(-1, keepdim=True) >= FEWEST).to(mic.dtype)


def nearness(block: int) -> Tensor:
    """How much each sample counts (block, block) in filling a gap at another."""
    distance = (torch.arange(block) - torch.arange(block)[:, None]).abs()
    return torch.exp(-distance) * (distance <= REACH)


def fill_gaps(signal: Tensor, known: Tensor, weights: Tensor) -> Tensor:
    """For each sample (..., block), the mean of the known ones, by the `weights` that `nearness` gives."""
    total, weight = exact_product(torch.stack([signal * known, known], -2), weights.to(signal.dtype)).unbind(-2)
    return total / (weight + 1e-5)


def as_recorded(echo: Tensor, mic: Tensor, recorded: Tensor, weights: Tensor) -> Tensor:
    """The echo estimate (..., block), less what the microphone is thought to have clipped off.

    Where it clipped, the talker is guessed from the error nearby. The true sample lay beyond the limit, so a
    guess that falls short of it is ignored. `recorded` is the microphone with any offset still in it.
    """
    clipped, error = find_clipped(recorded), mic - echo
    outward = recorded.sign() * clipped
    return echo - outward * (outward * (fill_gaps(error, 1 - clipped, weights) - error)).relu()

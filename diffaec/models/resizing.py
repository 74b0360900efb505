"""The token network's weights for another block or another number of partitions, as a start for training."""

import torch
import torch.nn.functional as F
from torch import Tensor

from diffaec.layout import LEAD


def _resampling(count: int, new_count: int) -> Tensor:
    """(new_count, count): each new token as the mean of those that cover its part of the band."""
    return F.adaptive_avg_pool1d(torch.eye(count).repeat_interleave(new_count, -1), new_count).T


def resized(weights: dict[str, Tensor], tokens: int, partitions: int, ratio: float) -> dict[str, Tensor]:
    """A device canceller's `weights`, for blocks that are `ratio` times as long."""
    old = {name: tensor.float() for name, tensor in weights.items()}
    count, profile = len(old["postfilter.position"]), old["decay_profile"]
    to_new, from_new = _resampling(count, tokens), _resampling(tokens, count)
    ages = (LEAD + (torch.arange(partitions) - LEAD) * ratio).round().long().clamp(0, len(profile) - 1)
    new = {"decay_profile": profile[ages] * ratio**0.5}
    for name, tensor in old.items():
        if name.endswith(".mix"):
            new[name] = to_new @ tensor @ from_new
        elif name.endswith((".position", "deal.weight", "deal.bias")):
            new[name] = (to_new @ tensor.reshape(count, -1)).reshape(-1, *tensor.shape[1:])
        elif name.endswith("summary.gru.weight_ih_l0"):
            new[name] = (from_new.T @ tensor.reshape(len(tensor), count, -1)).flatten(1)
    return old | new

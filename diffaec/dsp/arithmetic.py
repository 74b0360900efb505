"""Two small operations that the signal path and the networks share."""

import torch
import torch.nn.functional as F
from torch import Tensor


def squash(value: Tensor, limit: float) -> Tensor:
    """Like the identity near zero, and within ±limit."""
    return limit * F.softsign(value / limit)


def exact_product(left: Tensor, right: Tensor) -> Tensor:
    """A matrix product that is part of the signal path, and so is exempt from autocast."""
    device = left.device.type
    if device == "meta" or not torch.is_autocast_enabled(device):
        return left @ right
    with torch.autocast(device, enabled=False):
        return left @ right

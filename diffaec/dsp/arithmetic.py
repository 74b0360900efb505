"""Small operations that the signal path and the networks share."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from diffaec.dsp.replaceable import replaceable


def squash(value: Tensor, limit: float) -> Tensor:
    """Like the identity near zero, and within ±limit."""
    return limit * F.softsign(value / limit)


def products_are_rounded() -> bool:
    """Whether torch may multiply float32 matrices in fewer bits."""
    backends: Any = torch.backends
    return not {backends.cuda.matmul.fp32_precision, backends.mkldnn.matmul.fp32_precision} <= {"ieee", "none"}


@replaceable
def settled(value: Tensor) -> Tensor:
    """The value itself. It tells a compiler to work this out once, and not again within each thing that uses it."""
    return value


def exact_product(left: Tensor, right: Tensor) -> Tensor:
    """A matrix product that is part of the signal path, and so is exempt from autocast and from TF32."""
    device = left.device.type
    if left.dtype == torch.float32 and device != "mps" and products_are_rounded():
        return (left.double() @ right.double()).float()  # the switch is the whole process's, and backward comes later
    if device == "meta" or not torch.is_autocast_enabled(device):
        return left @ right
    with torch.autocast(device, enabled=False):
        return left @ right

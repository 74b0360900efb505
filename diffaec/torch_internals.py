"""Every use of what torch keeps private or calls experimental. Look here first when a new torch breaks something."""

import os
from collections.abc import Callable
from typing import Any

import torch
from torch import nn


def is_altered(layer: nn.Module) -> bool:
    """Whether something must happen at each call of it: hooks, as pruning has, or a weight that is computed."""
    kinds = ("forward_hooks", "forward_pre_hooks", "backward_hooks", "backward_pre_hooks")
    hooked = any(getattr(layer, f"_{kind}") or getattr(nn.modules.module, f"_global_{kind}") for kind in kinds)
    return hooked or "forward" in vars(layer) or "parametrizations" in layer._modules


def is_transformed() -> bool:
    """Whether `torch.func` or forward-mode differentiation is at work, which hand-written backwards do not serve."""
    return torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0


def onednn_product(rows: torch.Tensor, matrix: torch.Tensor) -> torch.Tensor:
    """`rows @ matrix` on the CPU, without a gradient."""
    return torch.ops.mkldnn._linear_pointwise(rows.contiguous(), matrix.T, None, "none", [], "")


def make_fx(function: Callable[..., Any]) -> Callable[..., torch.fx.GraphModule]:
    """Record the operators that a call of `function` runs."""
    from torch.fx.experimental.proxy_tensor import make_fx as record  # slow to import

    return record(function)


def can_compile() -> bool:
    """False where the user has told `torch.compile` to do nothing, or to hide its failures."""
    from torch._dynamo import config

    return not (config.disable or config.suppress_errors or os.environ.get("TORCHDYNAMO_DISABLE") == "1")

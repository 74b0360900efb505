"""SOAP (Vyas and others): Adam, in the eigenbasis of each weight matrix's gradient statistics.

Neighbouring bands rise and fall together, so a layer's inputs are far from white, which slows plain Adam.
Torch has no such optimiser. This one keeps only tensors as state, so a checkpoint holds it like Adam's.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM = 0.95
MEMORY = 0.99  # of the second moments and of the statistics
REFRESH_STEPS = 20  # between eigendecompositions
LONGEST_SIDE = 1024  # a longer side of a matrix is not rotated: that would cost more than the step
NARROWEST = 128  # nor is one that is more than so many times the other, which gives it too few vectors a step


def _along(side: int, matrix: Tensor, values: Tensor) -> Tensor:
    """Multiply the columns (side 0) or the rows (side 1) of `values` by `matrix`."""
    return values @ matrix.T if side else matrix @ values


def _refresh(state: dict[str, Tensor], side: int) -> None:
    """Find one side's basis anew, and carry Adam's moments over to it."""
    statistics = state[f"statistics{side}"]
    wide = (statistics.cpu() if statistics.device.type == "mps" else statistics).double()  # MPS has no float64
    basis = torch.linalg.eigh(wide).eigenvectors.T.to(statistics.dtype).to(statistics.device).contiguous()
    change = basis @ state[f"basis{side}"].T
    state["mean"] = _along(side, change, state["mean"])
    state["square"] = _along(side, change.square(), state["square"])
    state[f"basis{side}"] = basis


def _direction(state: dict[str, Tensor], gradient: Tensor) -> Tensor:
    """Take in a gradient (rows, columns), and return the step for a learning rate of one."""
    if not state:
        longest = min(LONGEST_SIDE, NARROWEST * min(gradient.shape)) if min(gradient.shape) > 1 else 0
        state.update(step=torch.zeros(()), mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        for side in (side for side, size in enumerate(gradient.shape) if size <= longest):
            identity = torch.eye(gradient.shape[side]).to(gradient)
            state.update({f"basis{side}": identity, f"statistics{side}": torch.zeros_like(identity)})
    sides = [side for side in (0, 1) if f"basis{side}" in state]
    state["step"] += 1
    step = int(state["step"])

    rotated = gradient
    for side in sides:
        rotated = _along(side, state[f"basis{side}"], rotated)
    mean = state["mean"].lerp_(rotated, 1 - MOMENTUM) / (1 - MOMENTUM**step)
    square = state["square"].lerp_(rotated.square(), 1 - MEMORY) / (1 - MEMORY**step)
    direction = mean / (square.sqrt() + 1e-8)

    for side in sides:
        direction = _along(side, state[f"basis{side}"].T, direction)
        vectors = gradient.T if side else gradient
        state[f"statistics{side}"].addmm_(vectors, vectors.T, beta=MEMORY, alpha=1 - MEMORY)
        if step % REFRESH_STEPS == 0:
            _refresh(state, side)
    return direction


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Tensor], lr: float = 1e-3) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    direction = _direction(
                        self.state[weight], weight.grad.reshape(len(weight) if weight.ndim else 1, -1)
                    )
                    weight -= group["lr"] * direction.view_as(weight)

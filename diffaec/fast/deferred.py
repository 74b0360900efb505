"""Dense layers whose weight gradient is one product over all blocks.

Left alone, autograd forms a weight-sized gradient at every block and adds them up, which takes more time
than the network itself. Here each block multiplies by a constant copy of the weights, and adds a bias that
is its own output of one graph node. That node thereby receives the gradient of every block's result at once.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from diffaec.fast.products import add_product

CACHED_ROWS = 1024  # in one product on the CPU: more would be copied out to memory and back


def product_dtype(weight: Tensor) -> torch.dtype:
    """The precision in which `F.linear` would multiply by `weight` just now."""
    device = weight.device.type
    autocast = device != "meta" and torch.is_autocast_enabled(device) and weight.dtype != torch.float64
    return torch.get_autocast_dtype(device) if autocast else weight.dtype


def constant_product(inputs: Tensor, matrix: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
    """`dense` with a transposed weight and a bias for each row. Also returns the rows that it multiplied."""
    rows = inputs.reshape(-1, inputs.shape[-1]).to(matrix.dtype)
    result = add_product(bias, rows, matrix)
    return result.to(inputs.dtype).reshape(*inputs.shape[:-1], -1), rows


class _BiasPerBlock(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weight: Tensor, bias: Tensor, seen: list[Tensor], blocks: int, rows: int) -> Any:
        ctx.set_materialize_grads(False)
        ctx.seen, ctx.dtype, ctx.shape = seen, weight.dtype, weight.shape
        constant = bias.to(product_dtype(weight), copy=True)
        return tuple(constant.expand(rows, -1) for _ in range(blocks))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor | None) -> Any:
        reached = [pair for pair in zip(gradients, ctx.seen, strict=False) if pair[0] is not None]
        if not reached:
            return None, None, None, None, None
        first: Any = reached[0][0]
        at_once = max(1, CACHED_ROWS // len(first)) if first.device.type == "cpu" else len(reached)
        weight, bias = first.new_zeros(ctx.shape, dtype=ctx.dtype), first.new_zeros(ctx.shape[0], dtype=ctx.dtype)
        for start in range(0, len(reached), at_once):
            gradient, inputs = (torch.cat(column) for column in zip(*reached[start : start + at_once], strict=True))
            bias += gradient.sum(0, dtype=ctx.dtype)
            if ctx.needs_input_grad[0] and gradient.dtype == ctx.dtype:
                weight = add_product(weight, gradient.T, inputs)
            elif ctx.needs_input_grad[0]:
                weight += gradient.T @ inputs
        return weight if ctx.needs_input_grad[0] else None, bias, None, None, None


class DeferredLayer:
    """One dense layer, for one use in each of `blocks` blocks."""

    def __init__(self, weight: Tensor, bias: Tensor, blocks: int, rows: int) -> None:
        self.matrix = weight.detach().to(product_dtype(weight)).T.contiguous()
        self._seen: list[Tensor] = []
        self._biases = iter(_BiasPerBlock.apply(weight, bias, self._seen, blocks, rows))
        self._learning = torch.is_grad_enabled() and (weight.requires_grad or bias.requires_grad)

    def next_bias(self) -> Tensor:
        return next(self._biases)

    def record(self, rows: Tensor) -> None:
        if self._learning:
            self._seen.append(rows.detach())

    def __call__(self, inputs: Tensor) -> Tensor:
        result, rows = constant_product(inputs, self.matrix, self.next_bias())
        self.record(rows)
        return result

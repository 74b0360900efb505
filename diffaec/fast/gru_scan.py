"""A GRU over a whole chunk on the CPU, for which torch has no fused kernel.

A few time steps at once are compiled, forward and backward, so that their gates never leave the cache.
"""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from diffaec.fast.operators import OPTIONS

SPAN = 8  # time steps in one compiled graph


def _forward(
    inputs: Tensor, hidden: Tensor, from_input: Tensor, from_hidden: Tensor, input_bias: Tensor, hidden_bias: Tensor
) -> tuple[list[Tensor], Tensor, list[list[Tensor]]]:
    """The outputs of each step, the last state in full precision, and what backward needs of each step."""
    outputs, saved = [hidden.to(inputs.dtype)], []
    for step in inputs.unbind():
        input_reset, input_keep, input_new = (step @ from_input + input_bias).chunk(3, -1)
        hidden_reset, hidden_keep, hidden_new = (outputs[-1] @ from_hidden + hidden_bias).chunk(3, -1)
        reset, keep = torch.sigmoid(input_reset + hidden_reset), torch.sigmoid(input_keep + hidden_keep)
        new = 2 * torch.sigmoid(2 * (input_new + reset * hidden_new)) - 1  # tanh, which is slower by itself
        saved.append([value.to(inputs.dtype) for value in (reset, keep, new, hidden_new, outputs[-1])])
        hidden = new + keep * (hidden - new)
        outputs.append(hidden.to(inputs.dtype))
    return outputs[1:], hidden, saved


def _backward(
    inputs: Tensor, saved: list[list[Tensor]], gradients: Tensor, carried: Tensor, weight_ih: Tensor, weight_hh: Tensor
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """The gradients of the inputs, of the first state, and of the two weights and the two biases."""
    of_input, of_hidden = list[Tensor](), list[Tensor]()
    for step in reversed(range(len(inputs))):
        reset, keep, new, hidden_new, before = (value.to(carried.dtype) for value in saved[step])
        gradient = gradients[step] + carried
        to_new = gradient * (1 - keep) * (1 - new * new)
        to_gates = [to_new * hidden_new * reset * (1 - reset), gradient * (before - new) * keep * (1 - keep)]
        of_input.insert(0, torch.cat([part.to(inputs.dtype) for part in (*to_gates, to_new)], -1))
        of_hidden.insert(0, torch.cat([part.to(inputs.dtype) for part in (*to_gates, to_new * reset)], -1))
        carried = gradient * keep + of_hidden[0] @ weight_hh
    sides = (inputs.flatten(0, 1), torch.cat(of_input)), (torch.cat([step[-1] for step in saved]), torch.cat(of_hidden))
    weights = [(rows.T @ gradient).to(carried.dtype) for rows, gradient in sides]
    biases = [gradient.to(carried.dtype).sum(0) for _, gradient in sides]
    return (sides[0][1] @ weight_ih).view(inputs.shape), carried, weights + biases


@functools.cache
def _compiled(function: Any) -> Any:
    return torch.compile(function, dynamic=False, options=OPTIONS)


class GruScan(torch.autograd.Function):
    """Inputs (blocks, rows, n) in the products' precision; the state (rows, width) and the weights in full."""

    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        inputs, hidden, weight_ih, weight_hh, *biases = (tensor.detach().contiguous() for tensor in tensors)
        weights = [weight.to(inputs.dtype) for weight in (weight_ih, weight_hh)]
        transposed, outputs, saved = [weight.T.contiguous() for weight in weights], [], []
        for span in inputs.split(SPAN):
            more, hidden, kept = _compiled(_forward)(span, hidden, *transposed, *biases)
            outputs += more
            saved += kept
        ctx.save_for_backward(inputs, *weights, *(value for step in saved for value in step))
        return torch.stack(outputs), hidden

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradients: Tensor, carried: Tensor) -> Any:
        inputs, weight_ih, weight_hh, *flat = ctx.saved_tensors
        each = len(flat) // len(inputs)
        saved = [flat[start : start + each] for start in range(0, len(flat), each)]
        of_inputs, of_weights, gradients = [], [], gradients.contiguous()
        for start in reversed(range(0, len(inputs), SPAN)):
            span = slice(start, start + SPAN)
            to_span, carried, to_weights = _compiled(_backward)(
                inputs[span], saved[span], gradients[span], carried, weight_ih, weight_hh
            )
            of_inputs.append(to_span)
            of_weights.append(to_weights)
        to_ih, to_hh, *to_biases = (torch.stack(parts).sum(0) for parts in zip(*of_weights, strict=True))
        return torch.cat(of_inputs[::-1]), carried, to_ih.T, to_hh.T, *to_biases

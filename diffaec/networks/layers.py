"""Network layers for one block at a time, on the parameters of torch's own modules."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from diffaec.dsp.replaceable import replaceable
from diffaec.torch_internals import is_altered


@replaceable
def dense(inputs: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """A linear layer. Only the product runs in the weights' or autocast's precision."""
    return F.linear(inputs.to(weight.dtype), weight, bias).to(inputs.dtype)


def _precision(layer: nn.Module, inputs: Tensor) -> torch.dtype:
    return next(layer.parameters(), inputs).dtype


def linear(layer: nn.Module, inputs: Tensor) -> Tensor:
    """`layer(inputs)`. Only torch's own layer, unaltered, is open to the fast paths."""
    if type(layer) is nn.Linear and not is_altered(layer) and layer.bias is not None:
        return dense(inputs, layer.weight, layer.bias)
    return layer(inputs.to(_precision(layer, inputs))).to(inputs.dtype)


def along_frequency(layer: nn.Conv1d, inputs: Tensor) -> Tensor:
    """A convolution of (..., channels, bins), for any batch shape and in the same precisions as `dense`."""
    outputs = layer(inputs.reshape(-1, *inputs.shape[-2:]).to(_precision(layer, inputs)))
    return outputs.to(inputs.dtype).reshape(*inputs.shape[:-2], *outputs.shape[-2:])


@replaceable
def left_product(matrix: Tensor, inputs: Tensor) -> Tensor:
    """`matrix @ inputs`, in the same precisions as `dense`."""
    return (matrix.expand(*inputs.shape[:-2], -1, -1) @ inputs.to(matrix.dtype)).to(inputs.dtype)


@replaceable
def swapped(values: Tensor, first: int, second: int) -> Tensor:
    """A copy in which two dimensions have changed places. Neither is the last."""
    return values.transpose(first, second).contiguous()


@replaceable
def rectified(values: Tensor) -> Tensor:
    return values.relu()


def across_channels(layer: nn.Conv1d, inputs: Tensor) -> Tensor:
    """`along_frequency` for a kernel of one bin."""
    if type(layer) is not nn.Conv1d or is_altered(layer):
        return along_frequency(layer, inputs)
    outputs = left_product(layer.weight[..., 0], inputs)
    return outputs if layer.bias is None else outputs + layer.bias[:, None]


def across_tokens(matrices: Tensor, tokens: Tensor) -> Tensor:
    """Multiply each group of channels of (..., tokens, width) by its own of the `matrices` (groups, tokens, tokens)."""
    rows = swapped(tokens.reshape(-1, tokens.shape[-2], len(matrices), tokens.shape[-1] // len(matrices)), 0, 2)
    return swapped(left_product(matrices, rows.flatten(2)).view(rows.shape), 0, 2).reshape(tokens.shape)


def normalised(layer: nn.LayerNorm, inputs: Tensor) -> Tensor:
    return layer(inputs.to(_precision(layer, inputs))).to(inputs.dtype)


@replaceable
def gru_over_time(gru: nn.GRU, inputs: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
    """A GRU over (blocks, ..., n), from `hidden` ([layers,] ..., width). Returns its outputs and its last state."""
    rows, before = (
        inputs.reshape(len(inputs), -1, inputs.shape[-1]),
        hidden.reshape(gru.num_layers, -1, hidden.shape[-1]),
    )
    outputs, after = gru(*(tensor.to(_precision(gru, inputs)).contiguous() for tensor in (rows, before)))
    return outputs.to(inputs.dtype).reshape(*inputs.shape[:-1], -1), after.to(inputs.dtype).reshape(hidden.shape)


@replaceable
def gru_gates(from_input: Tensor, from_hidden: Tensor, hidden: Tensor) -> Tensor:
    """A GRU's next hidden state (..., width), given its two products (..., 3 * width)."""
    sizes = [2 * hidden.shape[-1], hidden.shape[-1]]
    input_gates, input_new = from_input.split(sizes, -1)
    hidden_gates, hidden_new = from_hidden.split(sizes, -1)
    reset, keep = torch.sigmoid(input_gates + hidden_gates).chunk(2, -1)
    new = torch.tanh(input_new + reset * hidden_new)
    return new + keep * (hidden - new)


def gru_step(gru: nn.GRU, inputs: Tensor, hidden: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """One time step of `gru`, for any batch shape. The last layer's new state is the output."""
    if type(gru) is not nn.GRU or is_altered(gru):
        rows, before = (
            inputs.reshape(1, -1, inputs.shape[-1]),
            torch.stack(hidden).reshape(len(hidden), -1, hidden[0].shape[-1]),
        )
        _, after = gru(*(tensor.to(_precision(gru, inputs)) for tensor in (rows, before)))
        return tuple(layer.to(inputs.dtype).reshape(hidden[0].shape) for layer in after)
    states = []
    for layer, state in enumerate(hidden):
        from_input = dense(inputs, getattr(gru, f"weight_ih_l{layer}"), getattr(gru, f"bias_ih_l{layer}"))
        from_hidden = dense(state, getattr(gru, f"weight_hh_l{layer}"), getattr(gru, f"bias_hh_l{layer}"))
        inputs = gru_gates(from_input, from_hidden, state)
        states.append(inputs)
    return tuple(states)


def initial_hidden(gru: nn.GRU, zero: Tensor) -> tuple[Tensor, ...]:
    return tuple(zero.new_zeros(*zero.shape, gru.hidden_size) for _ in range(gru.num_layers))

"""A function of whole chunks, such as a network with its loss, traced on real pairs and compiled for the CPU."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from diffaec.dsp import arithmetic
from diffaec.dsp.replaceable import Replacements, replacing
from diffaec.dsp.states import from_real_parts
from diffaec.fast.deferred import product_dtype
from diffaec.fast.failures import COULD_NOT_COMPILE, cause_of
from diffaec.fast.gru_scan import GruScan
from diffaec.fast.operators import ON_PAIRS, OPTIONS, MarkDetach, real_leaves
from diffaec.fast.pairs import Pair
from diffaec.networks import layers
from diffaec.progress import say
from diffaec.torch_internals import make_fx


def _swap(values: Tensor, first: int, second: int) -> Tensor:
    """Eight bytes at a time where that is possible, since torch copies short rows one element at a time."""
    words = 8 // values.element_size()
    whole = values.stride(-1) == 1 and not any(
        n % words for n in (values.shape[-1], values.storage_offset(), *values.stride()[:-1])
    )
    return (values.view(torch.int64) if whole else values).transpose(first, second).contiguous().view(values.dtype)


class _Swapped(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, first: int, second: int) -> Tensor:
        ctx.dimensions = first, second
        return _swap(values, first, second)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        return _swap(gradient, *ctx.dimensions), None, None


# These operators only mark places in the trace. Plain Python takes over there, between compiled graphs.
@torch.library.custom_op("diffaec::mark_gru", mutates_args=())
def _mark_gru(inputs: Tensor, hidden: Tensor, a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> tuple[Tensor, Tensor]:
    return inputs.new_zeros(len(inputs), *hidden.shape), hidden.clone()


@torch.library.custom_op("diffaec::mark_settled", mutates_args=())
def _mark_settled(value: Tensor) -> Tensor:
    return value.clone()


@torch.library.custom_op("diffaec::mark_swap", mutates_args=())
def _mark_swap(values: Tensor, first: int, second: int) -> Tensor:
    return values.transpose(first, second).clone(memory_format=torch.contiguous_format)


_UNCOMPILED = {
    torch.ops.diffaec.mark_swap.default: torch.compiler.disable(lambda *arguments: _Swapped.apply(*arguments)),
    torch.ops.diffaec.mark_gru.default: torch.compiler.disable(lambda *tensors: GruScan.apply(*tensors)),
    torch.ops.diffaec.mark_settled.default: torch.compiler.disable(lambda value: value),
}


def _gru_over_time(gru: nn.GRU, inputs: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
    rows = inputs.reshape(len(inputs), -1, inputs.shape[-1]).to(product_dtype(inputs))
    outputs, after = _mark_gru(rows, hidden.reshape(-1, hidden.shape[-1]), *gru.parameters())
    return outputs.view(len(inputs), *hidden.shape).to(inputs.dtype), after.view(hidden.shape)


def _dense(inputs: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """The bias joins the next kernel. Within the product, it would cost a pass of its own."""
    dtype = product_dtype(weight)
    return (inputs.to(dtype) @ weight.T.to(dtype)).to(inputs.dtype) + bias


_REPLACEMENTS: Replacements = {
    **ON_PAIRS,
    layers.dense: _dense,
    layers.swapped: lambda values, *both: _mark_swap(values.to(product_dtype(values)), *both).to(values.dtype),
    layers.gru_over_time: _gru_over_time,
    arithmetic.settled: lambda value: _mark_settled(value.to(product_dtype(value))).to(value.dtype),
}


class CompiledChunk:
    """`function`, for arguments of one shape that need no gradients. If that cannot be compiled, it runs as it is."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._call: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._call:
            return self._call(*arguments)
        say("compiling the chunk, which may take a few minutes")
        try:
            self._call = self._compile(arguments)
            return self._call(*arguments)
        except (RuntimeError, TypeError, AttributeError) as error:
            warnings.warn(f"{COULD_NOT_COMPILE} the chunk, and runs it eagerly: {cause_of(error)}", stacklevel=2)
            self._call = self._function
            return self._call(*arguments)

    def _compile(self, example: tuple[Any, ...]) -> Callable[..., Any]:
        results = []

        def on_reals(*tensors: Tensor) -> list[Tensor]:
            with replacing(_REPLACEMENTS), MarkDetach():
                results.append(self._function(*from_real_parts(example, tensors, Pair)))
            return real_leaves(results[0])

        with torch.no_grad():
            graph = make_fx(on_reals)(
                *(tensor.clone(memory_format=torch.contiguous_format) for tensor in real_leaves(example))
            )
        for node in graph.graph.nodes:
            node.target = _UNCOMPILED.get(node.target, node.target)
        MarkDetach.restore(graph)
        compiled = torch.compile(graph.forward, dynamic=False, options=OPTIONS | {"pattern_matcher": False})

        def call(*arguments: Any) -> Any:
            with torch.autocast("cpu", enabled=False):  # the trace holds the casts already
                return from_real_parts(results[0], compiled(*(leaf.contiguous() for leaf in real_leaves(arguments))))

        return call

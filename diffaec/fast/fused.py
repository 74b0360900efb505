"""A canceller's step as one compiled graph.

The filter is bound by memory traffic and dispatch, so fusing its elementwise operations is what pays.
`step` is traced on real pairs, with the FFTs as opaque operators, and handed to `torch.compile`.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from diffaec.dsp.replaceable import replacing
from diffaec.dsp.states import detach, from_real_parts, leaves, map_state
from diffaec.fast.deferred import DeferredLayer, constant_product, product_dtype
from diffaec.fast.failures import COULD_NOT_COMPILE, cause_of
from diffaec.fast.operators import ON_PAIRS, OPTIONS, MarkDetach, real_leaves
from diffaec.fast.pairs import AsPairs, Pair
from diffaec.fast.program import Program, watched
from diffaec.fast.recurrence import Recurrence
from diffaec.networks import layers
from diffaec.progress import say
from diffaec.torch_internals import make_fx

MOST_GRAPHS = 4  # for one shape of input, and for all shapes together unless compiling was asked for


class _Graph:
    """The compiled step for one shape of input. Its arguments and results are flat lists of real tensors."""

    def __init__(self, aec: Recurrence, inputs: tuple[Any, ...]) -> None:
        self.sites: list[tuple[Tensor, Tensor, int]] = []  # weight, bias and rows of each dense layer
        self.differentiable = self._survey(aec, inputs)
        flat = [tensor.detach().clone() for tensor in real_leaves(inputs)]
        count = len(flat)
        for weight, bias, rows in self.sites:
            dtype = product_dtype(weight)
            flat += [weight.detach().to(dtype).T.contiguous(), bias.detach().to(dtype).expand(rows, -1)]

        def step(*tensors: Tensor) -> list[Tensor]:
            constants, seen = iter(tensors[count:]), []

            def dense(values: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
                result, rows = constant_product(values, next(constants), next(constants))
                seen.append(rows)
                return result

            with replacing({**ON_PAIRS, layers.dense: dense}), AsPairs(), MarkDetach():
                results = real_leaves(aec.step(*from_real_parts(inputs, tensors[:count], Pair)))
            # Copies, because an output that is a view or has other strides would be compiled for again.
            return [result.clone(memory_format=torch.contiguous_format) for result in results + seen]

        with torch.no_grad():
            graph = make_fx(step)(*flat)
        MarkDetach.restore(graph)
        # Each graph gets its own code object from make_fx, so Dynamo's limit on recompiling is not shared.
        self.call = torch.compile(graph.forward, fullgraph=True, dynamic=False, options=OPTIONS)

    def _survey(self, aec: Recurrence, inputs: tuple[Any, ...]) -> list[bool]:
        """Find the dense layers, and which inputs will carry gradients once the loop is under way."""

        def dense(values: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
            self.sites.append((weight, bias, values.shape[:-1].numel()))
            return layers.dense.__wrapped__(values, weight, bias)  # type: ignore[attr-defined]

        mic, far, _, oracle = inputs
        flags = [tensor.requires_grad for tensor in real_leaves(inputs)]
        while True:
            self.sites.clear()
            trial = [t.detach().requires_grad_(flag) for t, flag in zip(real_leaves(inputs), flags, strict=True)]
            with replacing({**ON_PAIRS, layers.dense: dense}), AsPairs():
                results = aec.step(*from_real_parts(inputs, trial, Pair))
            # Without its graph, which would tie each weight's gradient to the CUDA stream of this moment.
            self.template = detach(results)
            after = real_leaves((mic, far, results[1], oracle))
            grown = [flag or tensor.requires_grad for flag, tensor in zip(flags, after, strict=True)]
            if grown == flags:
                return flags
            flags = grown


_graphs: WeakKeyDictionary[Recurrence, dict[tuple[Any, Program], _Graph | None]] = WeakKeyDictionary()


def _warn(cause: str) -> None:
    warnings.warn(f"{COULD_NOT_COMPILE} the step, and runs it eagerly: {cause}", stacklevel=3)


@contextmanager
def _leaving_no_trace(aec: Recurrence, device: torch.device) -> Iterator[None]:
    """Steps that are only tried draw no random numbers, and move no running statistics."""
    buffers = [(buffer, buffer.clone()) for buffer in aec.buffers()]
    try:
        with torch.random.fork_rng([device] * (device.type == "cuda")):
            yield
    finally:
        for buffer, value in buffers:
            buffer.data.copy_(value)


class FusedStep:
    """A canceller's `step` for the next `blocks` blocks, compiled; or `fallback` where it cannot be.

    The first block is the step's own work. What it does there chooses the graph for the others.
    """

    def __init__(self, aec: Recurrence, blocks: int, fallback: Callable[..., Any]) -> None:
        self._aec, self._blocks, self._fallback = aec, blocks, fallback
        self._graph: _Graph | None = None
        self._layers: list[DeferredLayer] = []
        self._done = 0

    def __call__(self, *inputs: Any) -> tuple[Any, Any]:
        self._done += 1
        if self._done > 1:
            return self._run(self._graph, inputs) if self._graph else self._fallback(*inputs)
        results, program = self._watched(inputs)
        self._graph = self._graph_for(program, inputs)
        if self._graph:
            self._lay_out(self._graph)
        return results

    def _watched(self, inputs: tuple[Any, ...]) -> tuple[Any, Program]:
        # Views, since a first state has one tensor in many places, and a later one has not.
        return watched(self._aec.step, map_state(lambda leaf: leaf.view_as(leaf), inputs), list(self._aec.modules()))

    def _graph_for(self, program: Program, inputs: tuple[Any, ...]) -> _Graph | None:
        aec = self._aec
        known = _graphs.setdefault(getattr(aec, "owner", aec), {})
        signals = torch.is_grad_enabled(), *((t.shape, t.dtype, t.device, t.requires_grad) for t in leaves(inputs))
        if (signals, program) in known:
            return known[signals, program]
        if aec.fuse is None and len(known) >= MOST_GRAPHS:
            return None
        if program.obstacle or sum(other == signals for other, _ in known) >= MOST_GRAPHS:
            _warn(program.obstacle or "it keeps changing; hold what changes in a buffer, and change that in place")
            return None
        with _leaving_no_trace(aec, inputs[0].device):
            # The very first step may also have made constants. The next two are as all later ones should be.
            program, again = (self._watched(inputs)[1] for _ in range(2))
            if program != again:
                _warn("it does not do the same twice")
                return None
            if (signals, program) not in known:
                known[signals, program] = self._compile(inputs)
        return known[signals, program]

    def _compile(self, inputs: tuple[Any, ...]) -> _Graph | None:
        """Forward and backward, now, while a failure can still fall back."""
        say("compiling the step, which may take a few minutes")
        try:
            graph = _Graph(self._aec, inputs)
            copies = [tensor.detach().requires_grad_(tensor.requires_grad) for tensor in real_leaves(inputs)]
            self._lay_out(graph)
            results = real_leaves(self._run(graph, from_real_parts(inputs, copies, Pair)))
            ends = [result.sum() for result in results if result.requires_grad]
            sources = [tensor for tensor in (*copies, *self._aec.parameters()) if tensor.requires_grad]
            if ends and sources:
                torch.autograd.grad(ends, sources, allow_unused=True)
        except (RuntimeError, TypeError, AttributeError) as error:
            _warn(cause_of(error))
            return None
        return graph

    def _lay_out(self, graph: _Graph) -> None:
        self._layers = [DeferredLayer(weight, bias, self._blocks - 1, rows) for weight, bias, rows in graph.sites]

    def _run(self, graph: _Graph, inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        flat = [
            tensor.detach().contiguous().requires_grad_() if flag and not tensor.requires_grad else tensor.contiguous()
            for tensor, flag in zip(real_leaves(inputs), graph.differentiable, strict=True)
        ]
        for layer in self._layers:
            flat += [layer.matrix, layer.next_bias()]
        device = flat[0].device.type
        with nullcontext() if device == "meta" else torch.autocast(device, enabled=False):  # the trace holds the casts
            results = graph.call(*flat)
        for layer, rows in zip(self._layers, results[len(results) - len(self._layers) :], strict=True):
            layer.record(rows)
        return from_real_parts(graph.template, results, torch.complex if self._done == self._blocks else Pair)

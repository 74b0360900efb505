"""A canceller's step as one compiled graph.

The filter is bound by memory traffic and dispatch, so fusing its elementwise operations is what pays.
`step` is traced on real pairs, with the FFTs as opaque operators, and handed to `torch.compile`.
"""

import warnings
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from diffaec.dsp.arithmetic import products_are_rounded
from diffaec.dsp.replaceable import replacing
from diffaec.dsp.states import from_real_parts
from diffaec.fast.deferred import DeferredLayer, constant_product, product_dtype
from diffaec.fast.failures import COULD_NOT_COMPILE, cause_of
from diffaec.fast.operators import ON_PAIRS, OPTIONS, MarkDetach, real_leaves
from diffaec.fast.pairs import Pair
from diffaec.fast.recurrence import Recurrence
from diffaec.networks import layers
from diffaec.progress import say
from diffaec.torch_internals import make_fx

MOST_UNASKED = 4  # graphs compiled for one model by default; batches that keep changing shape run eagerly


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

            with replacing({**ON_PAIRS, layers.dense: dense}), MarkDetach():
                results = real_leaves(aec.step(*from_real_parts(inputs, tensors[:count], Pair)))
            # Copies, because an output that is a view or has other strides would be compiled for again.
            return [result.clone(memory_format=torch.contiguous_format) for result in results + seen]

        with torch.no_grad():
            graph = make_fx(step)(*flat)
        MarkDetach.restore(graph)
        options = OPTIONS | {"triton.cudagraphs": aec.cuda_graphs}
        # Each graph gets its own code object from make_fx, so Dynamo's limit on recompiling is not shared.
        self.call = torch.compile(graph.forward, fullgraph=True, dynamic=False, options=options)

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
            with replacing({**ON_PAIRS, layers.dense: dense}):
                self.template = aec.step(*from_real_parts(inputs, trial, Pair))
            after = real_leaves((mic, far, self.template[1], oracle))
            grown = [flag or tensor.requires_grad for flag, tensor in zip(flags, after, strict=True)]
            if grown == flags:
                return flags
            flags = grown


_graphs: WeakKeyDictionary[Recurrence, dict[Any, _Graph | None]] = WeakKeyDictionary()


class FusedStep:
    """A canceller's `step` for the next `blocks` blocks, compiled; or `fallback` where it cannot be."""

    def __init__(self, aec: Recurrence, blocks: int, fallback: Callable[..., Any]) -> None:
        self._aec, self._blocks, self._fallback = aec, blocks, fallback
        self._graph: _Graph | None = None
        self._layers: list[DeferredLayer] = []
        self._done = 0

    def __call__(self, *inputs: Any) -> tuple[Any, Any]:
        self._done += 1
        if self._done > 1:
            return self._run(self._graph, inputs) if self._graph else self._fallback(*inputs)
        known, key = _graphs.setdefault(getattr(self._aec, "owner", self._aec), {}), self._key(inputs)
        if key in known or (self._aec.fuse is None and len(known) >= MOST_UNASKED):
            return self._start(known.get(key), inputs)
        say("compiling the step, which may take a few minutes")
        try:
            graph = _Graph(self._aec, inputs)
            self._rehearse(graph, inputs)
            known[key] = graph
        except (RuntimeError, TypeError, AttributeError) as error:
            warnings.warn(f"{COULD_NOT_COMPILE} the step, and runs it eagerly: {cause_of(error)}", stacklevel=2)
            known[key] = None
        return self._start(known[key], inputs)

    def _rehearse(self, graph: _Graph, inputs: tuple[Any, ...]) -> None:
        """Compile forward and backward now, while a failure can still fall back."""
        with torch.random.fork_rng(devices=[]):
            copies = [tensor.detach().requires_grad_(tensor.requires_grad) for tensor in real_leaves(inputs)]
            results = real_leaves(self._start(graph, from_real_parts(inputs, copies, Pair)))
        ends = [result.sum() for result in results if result.requires_grad]
        sources = [tensor for tensor in (*copies, *self._aec.parameters()) if tensor.requires_grad]
        if ends and sources:
            torch.autograd.grad(ends, sources, allow_unused=True)

    def _key(self, inputs: tuple[Any, ...]) -> Any:
        aec = self._aec
        signals = tuple((t.shape, t.dtype, t.device, t.requires_grad) for t in real_leaves(inputs))
        held = tuple((id(t), t.requires_grad, product_dtype(t)) for t in (*aec.parameters(), *aec.buffers()))
        return (
            signals,
            held,
            aec.detach_filter,
            aec.comfort_noise,
            aec.noise_reduction_db,
            aec.cuda_graphs,
            aec.training,
            aec.config,
            type(aec),
            products_are_rounded(),
            torch.is_grad_enabled(),
        )

    def _start(self, graph: _Graph | None, inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        self._graph = graph
        if graph is None:
            return self._fallback(*inputs)
        self._layers = [DeferredLayer(weight, bias, self._blocks, rows) for weight, bias, rows in graph.sites]
        return self._run(graph, inputs)

    def _run(self, graph: _Graph, inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        flat = [
            tensor.detach().contiguous().requires_grad_() if flag and not tensor.requires_grad else tensor.contiguous()
            for tensor, flag in zip(real_leaves(inputs), graph.differentiable, strict=True)
        ]
        for layer in self._layers:
            flat += [layer.matrix, layer.next_bias()]
        with torch.autocast(flat[0].device.type, enabled=False):  # the trace holds the casts already
            results = graph.call(*flat)
        if self._aec.cuda_graphs:  # a replay overwrites the results of the one before
            results = [result.clone() for result in results]
        for layer, rows in zip(self._layers, results[len(results) - len(self._layers) :], strict=True):
            layer.record(rows)
        return from_real_parts(graph.template, results, torch.complex if self._done == self._blocks else Pair)

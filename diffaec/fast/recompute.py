"""Backward in bounded memory: keep only the state between segments, and run each segment again.

`torch.utils.checkpoint` does not fit. Its newer form keeps every graph node and the deferred layers' inputs,
and its older form works with neither `autograd.grad` nor DistributedDataParallel.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from diffaec.dsp.states import leaves, rebuild
from diffaec.fast.recurrence import Recurrence
from diffaec.fast.unroll import concatenate, unroll

SETTINGS = ("detach_filter", "comfort_noise", "noise_reduction_db")


def _random_states(device: torch.device) -> list[Tensor]:
    """The host's, and the device's if it has one. torch's own helper for this does not know MPS."""
    own = [] if device.type in ("cpu", "meta") else [torch.get_device_module(device).get_rng_state(device)]
    return [torch.get_rng_state(), *own]


@contextmanager
def _drawing_from(states: list[Tensor], device: torch.device) -> Iterator[None]:
    def restore(host: Tensor, own: Tensor | None = None) -> None:
        torch.set_rng_state(host)
        if own is not None:
            torch.get_device_module(device).set_rng_state(own, device)

    present = _random_states(device)
    restore(*states)
    try:
        yield
    finally:
        restore(*present)


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, segment: Callable[..., list[Tensor]], count: int, *tensors: Tensor) -> Any:
        """`tensors` are the segment's `count` inputs, then the parameters that it uses."""
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors[:count])
        ctx.segment, ctx.parameters = segment, tensors[count:]
        ctx.random = _random_states(tensors[0].device)  # a user's network may have dropout
        return tuple(result.clone() for result in segment(*tensors[:count]))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor | None) -> Any:
        needed = ctx.needs_input_grad[2:]
        inputs = [saved.detach().requires_grad_(need) for saved, need in zip(ctx.saved_tensors, needed, strict=False)]
        with _drawing_from(ctx.random, inputs[0].device), torch.enable_grad():
            results = ctx.segment(*inputs)
        reached = [
            pair for pair in zip(results, gradients, strict=True) if pair[0].requires_grad and pair[1] is not None
        ]
        if not reached:
            return (None,) * (2 + len(needed))
        sources = [source for source, need in zip([*inputs, *ctx.parameters], needed, strict=True) if need]
        ends, seeds = zip(*reached, strict=True)
        found = iter(torch.autograd.grad(ends, sources, seeds, allow_unused=True))
        return None, None, *(next(found) if need else None for need in needed)


def _exchange(aec: Recurrence, settings: dict[str, Any]) -> dict[str, Any]:
    """Apply `settings`, and return those that were in force."""
    before = {name: getattr(aec, name) for name in settings}
    for name, value in settings.items():
        setattr(aec, name, value)
    return before


def unroll_in_segments(
    aec: Recurrence, mic: Tensor, far: Tensor, state: Any, oracle: Tensor | None
) -> tuple[tuple[Tensor, ...], Any]:
    """`unroll`, holding the graph of `aec.recompute_blocks` blocks at a time."""
    device, settings = mic.device.type, {name: getattr(aec, name) for name in SETTINGS}
    autocast = device != "meta" and torch.is_autocast_enabled(device)
    precision = torch.get_autocast_dtype(device) if autocast else None
    template: Any = state, None if oracle is None else 0

    def segment(mic: Tensor, far: Tensor, *rest: Tensor) -> list[Tensor]:
        # Backward runs later, and must see the settings of the forward pass.
        current = _exchange(aec, settings)
        try:
            with nullcontext() if device == "meta" else torch.autocast(device, precision, enabled=autocast):
                return leaves(unroll(aec, mic, far, *rebuild(template, rest)))
        finally:
            _exchange(aec, current)

    samples = aec.recompute_blocks * aec.config.block
    mics, fars = mic.split(samples, -1), far.split(samples, -1)
    oracles = [None] * len(mics) if oracle is None else oracle.split(aec.recompute_blocks, -2)
    pieces = []
    for mic_part, far_part, oracle_part in zip(mics, fars, oracles, strict=True):
        inputs = leaves((mic_part, far_part, state, oracle_part))
        results = _Recomputed.apply(segment, len(inputs), *inputs, *aec.parameters())
        count = len(results) - len(leaves(state))
        pieces.append(results[:count])
        state = rebuild(state, results[count:])
    return concatenate(pieces), state

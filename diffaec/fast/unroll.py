"""The loop over blocks."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from diffaec.dsp.noise import Window
from diffaec.dsp.replaceable import replacing
from diffaec.dsp.states import leaves, map_state
from diffaec.fast.backwards import REPLACEMENTS
from diffaec.fast.deferred import DeferredLayer
from diffaec.fast.minimum import MinimumQueue
from diffaec.fast.recurrence import Recurrence
from diffaec.networks import layers
from diffaec.torch_internals import is_altered

MASK = 3  # its place among the outputs
FEW_BLOCKS = 8  # below this, copying the weights and filling the queue cost more than they save
TRAINING_CALLS, TRAINING_BLOCKS = 16, 100  # a batch this large is likely to come again, and so repay compiling


class EagerStep:
    """A canceller's `step` for the next `blocks` blocks, with the faster backward passes in place."""

    def __init__(self, aec: Recurrence, blocks: int) -> None:
        self._aec, self._blocks = aec, blocks
        self._layers: dict[tuple[int, ...], DeferredLayer] = {}
        self._uses: Counter[tuple[int, ...]] = Counter()

    def _dense(self, inputs: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        if not (isinstance(weight, nn.Parameter) and isinstance(bias, nn.Parameter)):  # it may differ in each block
            return layers.dense.__wrapped__(inputs, weight, bias)  # type: ignore[attr-defined]
        # A user's network may branch, or use one layer twice in a block, so each use of each layer is kept apart.
        rows = inputs.shape[:-1].numel()
        layer = id(weight), id(bias), rows
        self._uses[layer] += 1
        use = *layer, self._uses[layer]
        if use not in self._layers:
            self._layers[use] = DeferredLayer(weight, bias, self._blocks, rows)
        return self._layers[use](inputs)

    def __call__(self, mic: Tensor, far: Tensor, state: Any, oracle: Tensor | None) -> tuple[Any, Any]:
        self._uses.clear()
        # Not kept on `self`: that cycle would hold every layer's inputs until the garbage collector came by.
        with replacing({**REPLACEMENTS, layers.dense: self._dense}):
            return self._aec.step(mic, far, state, oracle)


def _should_fuse(aec: Recurrence, mic: Tensor, blocks: int) -> bool:
    if any(map(is_altered, aec.modules())):  # a trace would call their hooks once, and never again
        return False
    if aec.fuse is not None:
        return aec.fuse and mic.device.type != "meta"
    learning = torch.is_grad_enabled() and any(parameter.requires_grad for parameter in aec.parameters())
    large = mic.shape[:-1].numel() >= TRAINING_CALLS and blocks >= TRAINING_BLOCKS
    return learning and large and mic.device.type == "cpu" and mic.dtype == torch.float32


def gather(outputs: Sequence[Sequence[Tensor]]) -> tuple[Tensor, ...]:
    """The outputs of single steps as one: three signals, the masks, and any details."""
    fields = enumerate(zip(*outputs, strict=True))
    return tuple(torch.stack(blocks, -2) if place == MASK else torch.cat(blocks, -1) for place, blocks in fields)


def concatenate(pieces: Sequence[Sequence[Tensor]]) -> tuple[Tensor, ...]:
    """The outputs of runs of steps as one."""
    return tuple(torch.cat(runs, -2 if place == MASK else -1) for place, runs in enumerate(zip(*pieces, strict=True)))


def _first_derivatives_only(_: Tensor) -> None:
    if torch.is_grad_enabled():
        raise RuntimeError("diffaec's fast paths have no second derivatives: set `aec.fast = False` for create_graph")


def refuse_second_derivatives(outputs: tuple[Tensor, ...], state: Any) -> tuple[tuple[Tensor, ...], Any]:
    """They would be wrong without a word, since the fast paths multiply by constant copies of the weights."""
    for tensor in leaves((outputs, state)):
        if isinstance(tensor, Tensor) and tensor.grad_fn is not None:
            tensor.register_hook(_first_derivatives_only)
    return outputs, state


def _blocks(aec: Recurrence, mic: Tensor, far: Tensor, oracle: Tensor | None) -> list[tuple[Tensor, Tensor, Any]]:
    # Split once: slicing in the loop would make backward fill a signal-sized tensor for every block.
    mics, fars = mic.split(aec.config.block, -1), far.split(aec.config.block, -1)
    return list(zip(mics, fars, [None] * len(mics) if oracle is None else oracle.unbind(-2), strict=True))


def step_by_step(
    aec: Recurrence, mic: Tensor, far: Tensor, state: Any, oracle: Tensor | None
) -> tuple[tuple[Tensor, ...], Any]:
    """`aec.step` over whole blocks (..., blocks * block). Returns outputs and details, and the state."""
    outputs = []
    for mic_block, far_block, oracle_block in _blocks(aec, mic, far, oracle):
        output, state = aec.step(mic_block, far_block, state, oracle_block)
        outputs.append((*output, *aec.details(state)))
    return gather(outputs), state


def unroll(
    aec: Recurrence, mic: Tensor, far: Tensor, state: Any, oracle: Tensor | None
) -> tuple[tuple[Tensor, ...], Any]:
    """`step_by_step`, only faster."""
    if mic.shape[-1] < FEW_BLOCKS * aec.config.block:
        return step_by_step(aec, mic, far, state, oracle)
    blocks, outputs = _blocks(aec, mic, far, oracle), []
    step: Any = EagerStep(aec, len(blocks))
    if _should_fuse(aec, mic, len(blocks)):
        from diffaec.fast.fused import FusedStep

        step = FusedStep(aec, len(blocks), fallback=step)
    queued = map_state(lambda part: MinimumQueue(part) if isinstance(part, Window) else part, state, stop_at=Window)
    for mic_block, far_block, oracle_block in blocks:
        lent = map_state(lambda part: part.lend() if isinstance(part, MinimumQueue) else part, queued)
        output, state = step(mic_block, far_block, lent, oracle_block)
        queued = map_state(lambda old, new: old.take_back(new) if isinstance(old, MinimumQueue) else new, queued, state)
        outputs.append((*output, *aec.details(state)))
    return gather(outputs), map_state(lambda part: part.window() if isinstance(part, MinimumQueue) else part, queued)

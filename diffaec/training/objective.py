"""What is minimised: one chunk through the canceller, in one of the three modes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from diffaec.dsp.replaceable import replacing
from diffaec.fast.backwards import REPLACEMENTS
from diffaec.losses import LOSSES, Chunk
from diffaec.models.canceller import Canceller, Output
from diffaec.models.own_parts import whole_initial_state
from diffaec.training.feed import Batch
from diffaec.training.recipe import Recipe

WaveformLoss = Callable[[Tensor, Tensor], Tensor]  # of the result and the truth, (calls, time) each


class Carry(NamedTuple):
    """What passes from one chunk of a scene to the next."""

    state: Any
    error: Tensor  # (rows, block); the last block's


def initial_carry(aec: Canceller, rows: int) -> Carry:
    return Carry(whole_initial_state(aec, rows), aec.stft.window.new_zeros(rows, aec.config.block))


def near_magnitudes(aec: Canceller, batch: Batch) -> Tensor:
    """What the oracle mask is made from (rows, blocks, bins)."""
    block = aec.config.block
    return aec.stft(batch.near[:, block:], batch.near[:, :block]).abs()


def in_bounded_memory(loss: Callable[[Chunk], Tensor], chunk: Chunk, recompute_blocks: int) -> Tensor:
    """`loss(chunk)`, holding the graph of only as many scenes as make up one recomputed segment of the batch.

    A long chunk's spectra would otherwise outweigh the canceller's graph. Every loss is a mean over scenes.
    """
    scenes, blocks, _ = chunk.out.mask.shape
    if not 0 < recompute_blocks < blocks:
        return loss(chunk)

    def share(near: Tensor, error: Tensor, echo: Tensor, mask: Tensor, *truth: Tensor) -> Tensor:
        return loss(Chunk(chunk.stft, Output(near, error, echo, mask), *truth)) * (len(near) / scenes)

    size = max(1, scenes * recompute_blocks // blocks)
    tensors = *chunk.out, chunk.near, chunk.echo, chunk.previous_error, chunk.level
    groups = zip(*(tensor.split(size) for tensor in tensors), strict=True)
    return torch.stack([checkpoint(share, *group, use_reentrant=False) for group in groups]).sum()


def weigh_losses(
    recipe: Recipe,
    aec: Canceller,
    out: Output,
    batch: Batch,
    previous_error: Tensor,
    own_loss: WaveformLoss | None = None,
) -> Tensor:
    def weighed(chunk: Chunk) -> Tensor:
        with replacing(REPLACEMENTS):
            return torch.stack([weight * LOSSES[name](chunk) for name, weight in recipe.loss.items() if weight]).sum()

    chunk = Chunk(aec.stft, out, batch.near, batch.echo, previous_error, batch.level)
    if own_loss:
        return own_loss(out.near, chunk.late_near).mean()
    return in_bounded_memory(weighed, chunk, recipe.recompute_blocks)


class Objective(nn.Module):
    """A module, so that DistributedDataParallel sees the whole of a step's forward pass."""

    def __init__(self, aec: Canceller, recipe: Recipe, bfloat16: bool, own_loss: WaveformLoss | None = None) -> None:
        super().__init__()
        self.aec, self.recipe, self.mixed_precision = aec, recipe, bfloat16
        self.own_loss = own_loss
        aec.comfort_noise = False  # the target has none
        aec.detach_filter = recipe.mode != "joint"
        aec.fuse, aec.recompute_blocks = recipe.fuse, recipe.recompute_blocks

    def forward(self, batch: Batch, carry: Carry) -> tuple[Tensor, Carry]:
        oracle = near_magnitudes(self.aec, batch) if self.recipe.mode == "separate" else None
        with torch.autocast(batch.mic.device.type, torch.bfloat16, enabled=self.mixed_precision):
            out, state = self.aec.run(batch.mic, batch.far, carry.state, oracle)
        loss = weigh_losses(self.recipe, self.aec, out, batch, carry.error, self.own_loss)
        return loss, Carry(state, out.error[:, -self.aec.config.block :])

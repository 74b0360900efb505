"""What is minimised: one chunk through the canceller, in one of the three modes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from diffaec.dsp.framing import Stft
from diffaec.dsp.replaceable import replacing
from diffaec.dsp.states import map_state
from diffaec.fast.backwards import REPLACEMENTS
from diffaec.losses import BLOCK, Chunk, weighed
from diffaec.models.canceller import Canceller, Details, Output
from diffaec.models.device_canceller import DeviceCanceller
from diffaec.models.own_parts import cancellers_in, whole_initial_state
from diffaec.networks.interface import completed, run_network
from diffaec.scenes.observed import FixedCanceller
from diffaec.torch_internals import is_altered
from diffaec.training.feed import Batch
from diffaec.training.recipe import Recipe

IMITATION = 0.0025  # the weight of each control's squared error, in logarithms

WaveformLoss = Callable[..., Tensor]  # of the result and the truth, (calls, time) each, and of any `Labels`


class Carry(NamedTuple):
    """What passes from one chunk of a scene to the next."""

    state: Any
    error: Tensor  # (rows, block); the last block's


def block_of(model: nn.Module) -> int:
    """The samples in each of a recipe's blocks."""
    return model.config.block if isinstance(model, Canceller) else BLOCK


def learning_part(loss: WaveformLoss | None) -> nn.Module:
    """The loss itself, if it has weights to train; and else an empty module."""
    learns = isinstance(loss, nn.Module) and any(weight.requires_grad for weight in loss.parameters())
    return cast(nn.Module, loss) if learns else nn.Module()


def initial_carry(aec: Canceller, rows: int) -> Carry:
    return Carry(whole_initial_state(aec, rows), aec.stft.window.new_zeros(rows, aec.config.block))


def near_magnitudes(aec: Canceller, batch: Batch) -> Tensor:
    """What the oracle mask is made from (rows, blocks, bins). With two results, that is the echo-only one."""
    block = aec.config.block
    kept = batch.near if aec.noise_reduction_db is None or batch.noise is None else batch.near + batch.noise
    return aec.stft(kept[:, block:], kept[:, :block]).abs()


def run_on(aec: Canceller, batch: Batch, state: Any, oracle: Tensor | None = None) -> tuple[Output | Details, Any]:
    """`aec.run` towards the scenes' target: the speech alone, with any details beside it."""
    if (setting := aec.noise_reduction_db) is None:
        return aec.run(batch.mic, batch.far, state, oracle)
    aec.noise_reduction_db = math.inf
    try:
        return aec.run(batch.mic, batch.far, state, oracle, details=True)
    finally:
        aec.noise_reduction_db = setting


def in_bounded_memory(loss: Callable[[Chunk], Tensor], chunk: Chunk, recompute_blocks: int) -> Tensor:
    """`loss(chunk)`, holding the graph of only as many scenes as make up one recomputed segment of the batch.

    A long chunk's spectra would otherwise outweigh the canceller's graph. Every loss is a mean over scenes.
    """
    scenes, blocks = len(chunk.out.near), chunk.out.near.shape[-1] // chunk.stft.block
    if not 0 < recompute_blocks < blocks:
        return loss(chunk)

    def share(out: Output, *truth: Any) -> Tensor:
        return loss(Chunk(chunk.stft, out, *truth)) * (len(out.near) / scenes)

    size = max(1, scenes * recompute_blocks // blocks)
    whole = chunk.out, chunk.near, chunk.echo, chunk.previous_error, chunk.level, chunk.noise
    groups = (map_state(lambda tensor, at=at: tensor[at : at + size], whole) for at in range(0, scenes, size))
    return torch.stack([checkpoint(share, *group, use_reentrant=False) for group in groups]).sum()


def weigh_losses(
    recipe: Recipe,
    stft: Stft,
    out: Output | Details,
    batch: Batch,
    previous_error: Tensor,
    own_loss: WaveformLoss | None = None,
) -> Tensor:
    def total(chunk: Chunk) -> Tensor:
        with replacing(REPLACEMENTS, as_fallback=True):
            return weighed(recipe.loss, chunk)

    chunk = Chunk(stft, out, batch.near, batch.echo, previous_error, batch.level, batch.noise)
    if own_loss and batch.labels:
        whole, items = slice(stft.block, stft.block + batch.labels.samples), batch.labels.items
        by_place = [values for key, values in items.items() if isinstance(key, int)]
        by_name = {key: values for key, values in items.items() if isinstance(key, str)}
        return own_loss(out.near[:, whole], batch.near[:, whole], *by_place, **by_name).mean()
    if own_loss:
        return own_loss(out.near, chunk.late_near).mean()
    return in_bounded_memory(total, chunk, recipe.recompute_blocks)


class Objective(nn.Module):
    """The canceller in the loop: a chunk's loss, and the state that the next goes on from."""

    def __init__(self, aec: Any, recipe: Recipe, bfloat16: bool, own_loss: WaveformLoss | None = None) -> None:
        super().__init__()
        self.aec, self.recipe, self.mixed_precision = aec, recipe, bfloat16
        self.own_loss = own_loss
        for each in cancellers_in(aec):
            each.comfort_noise = False  # the target has none
            each.detach_filter = recipe.mode != "joint"
            each.fuse, each.recompute_blocks = recipe.fuse, recipe.recompute_blocks

    def initial_carry(self, rows: int) -> Carry:
        return initial_carry(self.aec, rows)

    def forward(self, batch: Batch, carry: Carry) -> tuple[Tensor, Carry]:
        oracle = near_magnitudes(self.aec, batch) if self.recipe.mode == "separate" else None
        with torch.autocast(batch.mic.device.type, torch.bfloat16, enabled=self.mixed_precision):
            out, state = run_on(self.aec, batch, carry.state, oracle)
        loss = weigh_losses(self.recipe, self.aec.stft, out, batch, carry.error, self.own_loss)
        return loss, Carry(state, out.error[:, -self.aec.config.block :])


class NetworkObjective(Objective):
    """The network alone, on whole chunks of what a fixed canceller showed its own.

    It also learns that canceller's controls, so that it can steer a filter once the loop is closed.
    """

    def __init__(
        self, aec: Canceller, recipe: Recipe, bfloat16: bool, own_loss: WaveformLoss | None, fixed: FixedCanceller
    ) -> None:
        if not isinstance(aec, DeviceCanceller):
            raise ValueError("`behind` needs a model of the device architecture")
        super().__init__(aec, recipe, bfloat16, own_loss)
        fixed.check_serves(aec.config)
        self._fixed = fixed
        self._chunk: Callable[[Batch, Carry], tuple[Tensor, Carry]] = self._loss
        # A trace would not see a later change in a user's code, and would call hooks only once.
        compiles = not (aec.has_own_parts or own_loss or any(map(is_altered, aec.modules())))
        if recipe.fuse and compiles and aec.stft.window.device.type == "cpu" and not recipe.recompute_blocks:
            from diffaec.fast.whole_chunk import CompiledChunk

            self._chunk = CompiledChunk(self._loss)

    def initial_carry(self, rows: int) -> Carry:
        state, error = initial_carry(self.aec, rows)
        return Carry(
            (state.network, *[state.result.overlap] * (1 if self.aec.noise_reduction_db is None else 2)), error
        )

    def _loss(self, batch: Batch, carry: Carry) -> tuple[Tensor, Carry]:
        aec, (state, *overlaps) = cast(DeviceCanceller, self.aec), carry.state
        assert batch.record is not None
        seen, taught, error = self._fixed.unpack(batch.record, aec.config)
        with torch.autocast(error.device.type, torch.bfloat16, enabled=self.mixed_precision):
            decision, state = run_network(aec.network, seen, state)
        speech, echo_only, controls, probability = completed(decision, seen)
        made = [
            aec.stft.synthesise_all((mask * spectrum).transpose(0, 1), overlap)
            for (mask, spectrum), overlap in zip((speech, echo_only), overlaps, strict=False)
        ]
        error = error.transpose(0, 1).flatten(1)
        fields = made[0][0], error, batch.mic - error, speech.mask.transpose(0, 1)
        out = Details(*fields, made[1][0], probability[..., 0].T) if len(made) > 1 else Output(*fields)
        loss = weigh_losses(self.recipe, aec.stft, out, batch, carry.error, self.own_loss)
        for own, other in zip(controls, taught, strict=True):
            loss = loss + IMITATION * (own / other).log().square().mean()
        return loss, Carry((state, *(overlap for _, overlap in made)), error[:, -aec.config.block :])

    def forward(self, batch: Batch, carry: Carry) -> tuple[Tensor, Carry]:
        return self._chunk(batch, carry)

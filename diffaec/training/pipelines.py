"""Training any module from (mic, far) to a waveform. It has no state to carry, so a step takes whole scenes."""

import dataclasses

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from diffaec.dsp.framing import Stft
from diffaec.losses import BLOCK, DEFAULT_WEIGHTS, Loss
from diffaec.models.canceller import Output
from diffaec.models.own_parts import cancellers_in, run_pipeline
from diffaec.training.feed import Batch
from diffaec.training.objective import Carry, Objective, WaveformLoss, weigh_losses
from diffaec.training.recipe import DEFAULT_LOSS, Recipe


def on_waveforms(recipe: Recipe) -> Recipe:
    """With the default model's losses in place of the paper's, which needs a mask."""
    return dataclasses.replace(recipe, loss=dict(DEFAULT_WEIGHTS)) if recipe.loss == DEFAULT_LOSS else recipe


def for_pipeline(recipe: Recipe) -> Recipe:
    """With each scene as one chunk, and with losses on waveforms alone."""
    if recipe.behind or recipe.tied:
        raise ValueError('behind and tied are for a canceller alone; mode = "separate" freezes the one in your module')
    loss = Loss(on_waveforms(recipe).loss).weights
    blocks = recipe.chunk_blocks * recipe.scene_chunks
    return dataclasses.replace(recipe, loss=loss, chunk_blocks=blocks, scene_chunks=1, endless_rows=0)


def as_output(model: nn.Module, batch: Batch) -> tuple[Stft, Output]:
    """The result one block late, as the losses expect a canceller's; and the framing that they use."""
    late = F.pad(run_pipeline(model, batch.mic, batch.far).to(batch.far.dtype), (BLOCK, -BLOCK))
    return Stft(BLOCK, "sqrt_hann").to(late.device), Output(late, late, late, late)


class PipelineObjective(Objective):
    """The modes apply to each canceller inside. In `separate` mode they are frozen, and the rest trains alone."""

    def __init__(self, model: nn.Module, recipe: Recipe, bfloat16: bool, own_loss: WaveformLoss | None) -> None:
        super().__init__(model, recipe, bfloat16, own_loss)
        for aec in cancellers_in(model) if recipe.mode == "separate" else ():
            aec.requires_grad_(False).eval()

    def initial_carry(self, rows: int) -> Carry:
        return Carry(None, torch.zeros(rows, BLOCK, device=next(self.parameters()).device))

    def forward(self, batch: Batch, carry: Carry) -> tuple[Tensor, Carry]:
        with torch.autocast(batch.mic.device.type, torch.bfloat16, enabled=self.mixed_precision):
            stft, out = as_output(self.aec, batch)
        return weigh_losses(self.recipe, stft, out, batch, carry.error, self.own_loss), carry

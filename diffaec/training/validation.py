"""Scores on fixed scenes of the `valid` split, with the network steering the filter as it does in use."""

import torch
from torch import nn

from diffaec.losses import Chunk, erle, filter_erle
from diffaec.models.canceller import Canceller
from diffaec.models.own_parts import for_inference
from diffaec.training.feed import Batch
from diffaec.training.objective import WaveformLoss, initial_carry, learning_part, run_on, weigh_losses
from diffaec.training.pipelines import as_output
from diffaec.training.recipe import Recipe


@torch.no_grad()
def validate(aec: nn.Module, recipe: Recipe, scenes: Batch, own_loss: WaveformLoss | None = None) -> dict[str, float]:
    if isinstance(aec, Canceller):
        stft, (out, _) = aec.stft, run_on(aec, scenes, initial_carry(aec, len(scenes.mic)).state)
    else:
        stft, out = as_output(aec, scenes)
    silence = out.near.new_zeros(len(out.near), stft.block)
    whole = Chunk(stft, out, scenes.near, scenes.echo, silence, scenes.level)
    if own_loss is learning_part(own_loss):
        own_loss = for_inference(learning_part(own_loss))
    return {
        "loss": weigh_losses(recipe, stft, out, scenes, silence, own_loss).item(),
        **({"filter_erle": -filter_erle(whole).item()} if isinstance(aec, Canceller) else {}),
        "output_erle": -erle(whole).item(),
    }

"""Scores on fixed scenes of the `valid` split, with the network steering the filter as it does in use."""

import torch

from diffaec.losses import Chunk, erle, filter_erle
from diffaec.models.canceller import Canceller
from diffaec.training.feed import Batch
from diffaec.training.objective import WaveformLoss, initial_carry, run_on, weigh_losses
from diffaec.training.recipe import Recipe


@torch.no_grad()
def validate(aec: Canceller, recipe: Recipe, scenes: Batch, own_loss: WaveformLoss | None = None) -> dict[str, float]:
    carry = initial_carry(aec, len(scenes.mic))
    out, _ = run_on(aec, scenes, carry.state)
    whole = Chunk(aec.stft, out, scenes.near, scenes.echo, carry.error, scenes.level)
    return {
        "loss": weigh_losses(recipe, aec, out, scenes, carry.error, own_loss).item(),
        "filter_erle": -filter_erle(whole).item(),
        "output_erle": -erle(whole).item(),
    }

"""The model and the scenes with which a run begins."""

from pathlib import Path

import torch

from diffaec.models.canceller import Canceller
from diffaec.models.model_file import build, grown, load
from diffaec.models.paper_canceller import PaperCanceller
from diffaec.networks.postfilter import log_powers
from diffaec.training.feed import Batch
from diffaec.training.objective import near_magnitudes
from diffaec.training.recipe import Recipe


def first_model(recipe: Recipe, checkpoint: Path | None = None) -> Canceller:
    """A new model, or the weights that `start` names under any changes that `model` makes to their config.

    A run that resumes has the model of its checkpoint, whatever a shipped name has come to mean.
    """
    torch.manual_seed(recipe.seed)
    if checkpoint and checkpoint.exists():
        return load(checkpoint)
    return grown(load(recipe.start), recipe.model) if recipe.start else build(recipe.new_model())


@torch.no_grad()
def estimate_feature_statistics(aec: PaperCanceller, scenes: Batch) -> None:
    """Set the mean and deviation of the network's features, behind a filter that the oracle steers."""
    out, _ = aec.run(scenes.mic, scenes.far, aec.initial_state(scenes.mic.shape[:1]), near_magnitudes(aec, scenes))
    features = log_powers(aec.stft(out.error), aec.stft(scenes.far)).flatten(0, 1)
    aec.postfilter.feature_mean.copy_(features.mean(0))
    aec.postfilter.feature_deviation.copy_(features.std(0).clamp_min(1e-3))

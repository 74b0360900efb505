"""How far back in time the gradient of a loss reaches."""

import dataclasses
from collections.abc import Iterator

import torch
from torch import Tensor

from diffaec import Canceller
from diffaec.dsp import states
from diffaec.scenes.mixing import Scenes
from diffaec.training.feed import as_batch, cut
from diffaec.training.objective import Objective
from diffaec.training.recipe import Recipe

REACHES = (16, 32, 64, 128, 256, 512)  # blocks


def gradient_by_reach(aec: Canceller, recipe: Recipe, scenes: Scenes) -> list[float]:
    """The gradient's part from each stretch of the past, over the whole gradient, both as norms.

    The loss is that of one short chunk. Stretch n is what `REACHES[n]` blocks add to `REACHES[n - 1]`.
    """
    objective, block, short = (
        Objective(aec, dataclasses.replace(recipe, fuse=False), False),
        aec.config.block,
        REACHES[0],
    )
    batch = as_batch(scenes, block)
    end = batch.mic.shape[-1] // block * 5 // 8  # some 2 s after the path has changed

    def gradients() -> Iterator[Tensor]:
        for reach in REACHES:
            carry, begin = objective.initial_carry(len(batch.mic)), max(1, end - reach)
            with torch.no_grad():
                _, carry = objective(cut(batch, 0, begin * block), carry)
            carry = states.detach(carry)
            if reach > short:
                _, carry = objective(cut(batch, begin * block, (end - short - begin) * block), carry)
            loss, _ = objective(cut(batch, (end - short) * block, short * block), carry)
            parts = torch.autograd.grad(loss, list(aec.parameters()), materialize_grads=True)
            yield torch.cat([part.flatten() for part in parts])

    found = torch.stack(list(gradients()))
    return (found.diff(dim=0, prepend=0 * found[:1]).norm(dim=-1) / found[-1].norm()).tolist()

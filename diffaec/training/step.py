"""One step of training: a chunk forward and backward, and an update."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from diffaec.dsp import states
from diffaec.training.capture import CapturedChunk, Results, can_capture, eagerly, trained
from diffaec.training.checkpoint import Run
from diffaec.training.feed import Batch
from diffaec.training.hardware import Workers
from diffaec.training.objective import Objective
from diffaec.training.recipe import Recipe


def _is_on_cuda(objective: Objective) -> bool:
    return next(objective.parameters()).is_cuda


def chunk_function(objective: Objective) -> Callable[[Batch, Any], Results]:
    captures = objective.recipe.cuda_graph and _is_on_cuda(objective) and can_capture(objective)
    return CapturedChunk(objective) if captures else partial(eagerly, objective)


def _average_gradients(weights: list[nn.Parameter], workers: Workers) -> None:
    """In one message. A weight that no worker's chunk has reached keeps no gradient."""
    reached = weights[0].new_tensor([weight.grad is not None for weight in weights])
    gradients = [torch.zeros_like(weight) if weight.grad is None else weight.grad for weight in weights]
    flat = workers.mean(torch.cat([reached, *(gradient.flatten() for gradient in gradients)]))
    reached, *means = flat.split([len(weights), *(weight.numel() for weight in weights)])
    for weight, mean, share in zip(weights, means, reached.tolist(), strict=True):
        weight.grad = mean.view_as(weight).to(weight.dtype) if share else None


def _update(run: Run, recipe: Recipe, learning_rate: float) -> None:
    run.optimizer.param_groups[0]["lr"] = learning_rate
    run.optimizer.step()
    memory = min(recipe.average_memory, run.progress.step / (run.progress.step + 10))
    for average, weight in zip(run.average.parameters(), run.aec.parameters(), strict=True):
        average.data.lerp_(weight.detach(), 1 - memory)
    for name, buffer in run.aec.named_buffers():  # such as a normalisation's running means
        run.average.get_buffer(name).copy_(buffer)


def take_step(
    run: Run,
    objective: Objective,
    workers: Workers,
    batch: Batch,
    fresh: Tensor,
    slots: Tensor | None,
    chunk: Callable[[Batch, Any], Results],
) -> dict[str, float]:
    """The weights stay as they are if anything in the chunk was not finite.

    `fresh` (rows,) says which rows start cold, and `slots` (rows,) where a pool keeps their states.
    """
    recipe = objective.recipe
    progress, cold, weights = run.progress, objective.initial_carry(recipe.batch), trained(objective)
    before = run.carry if slots is None else states.map_state(lambda leaf: leaf[slots], run.carry)
    loss, carry, gradients = chunk(batch, states.replace_rows(before, cold, fresh))
    for weight, gradient in zip(weights, gradients, strict=True):
        # A copy in the weight's own layout, as `backward` would leave it: two gradients may be one tensor.
        weight.grad = None if gradient is None else torch.empty_like(weight).copy_(gradient)
    if workers.count > 1:
        _average_gradients(weights, workers)

    # Both are means over the workers, so all decide alike.
    norm, loss = nn.utils.clip_grad_norm_(weights, recipe.clip or torch.inf), workers.mean(loss)
    learning_rate = recipe.learning_rate_at(progress.step, progress.seconds)
    if torch.isfinite(loss + norm):
        _update(run, recipe, learning_rate)
    else:
        progress.skipped += 1
        carry = cold  # whatever was not finite may be in the state
    if slots is None:
        run.carry = carry
    else:
        states.map_state(lambda stored, new: stored.__setitem__(slots, new), run.carry, carry)
    progress.step += 1
    return {"loss": loss.item(), "gradient_norm": norm.item(), "learning_rate": learning_rate}

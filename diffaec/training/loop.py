"""The one training loop, for every mode, loss and number of workers."""

import copy
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from tqdm import tqdm

from diffaec.dsp import states
from diffaec.models.paper_canceller import PaperCanceller
from diffaec.scenes.corpus import Corpus, Folders
from diffaec.scenes.mixing import Dice, Scenes
from diffaec.training.checkpoint import Progress, Run, restore_checkpoint, save_checkpoint
from diffaec.training.feed import Batch, Feed, as_batch
from diffaec.training.hardware import Workers, bfloat16_pays
from diffaec.training.log import Log
from diffaec.training.objective import Objective, initial_carry
from diffaec.training.recipe import Recipe
from diffaec.training.soap import Soap
from diffaec.training.start import estimate_feature_statistics, first_model, scene_source
from diffaec.training.validation import validate

TRAINING, VALIDATION, STATISTICS = range(3)  # separate streams of random numbers


def train(recipe: Recipe, folders: Folders, out: Path, workers: Workers) -> Run:
    """Train, or resume from the checkpoint in `out`. The best model so far is `out/model.safetensors`."""
    device, checkpoint = workers.device, out / "checkpoint.safetensors"
    aec = first_model(recipe).to(device)
    block = aec.config.block
    aec.comfort_noise = False  # the target has none
    draw, draw_valid = (scene_source(recipe, Corpus(folders, split)) for split in ("train", "valid"))

    def whole_scenes(source: Callable[[Dice], Scenes], seed: list[int]) -> Batch:
        samples = recipe.scene_chunks * recipe.chunk_blocks * block
        return as_batch(source(Dice(seed, recipe.valid_scenes, samples, device)), block, recipe.level)

    if isinstance(aec, PaperCanceller) and not recipe.start and not checkpoint.exists():
        estimate_feature_statistics(aec, whole_scenes(draw, [STATISTICS, recipe.seed]))
    optimizer = Soap(aec.parameters()) if recipe.optimizer == "soap" else torch.optim.Adam(aec.parameters(), fused=True)
    run = Run(aec, copy.deepcopy(aec), optimizer, initial_carry(aec, recipe.batch), Progress())
    if checkpoint.exists():
        restore_checkpoint(checkpoint, run, recipe, workers)
    progress, valid_scenes = run.progress, whole_scenes(draw_valid, [VALIDATION])

    bfloat16 = recipe.precision == "bfloat16" or (recipe.precision == "auto" and bfloat16_pays(device))
    objective: nn.Module = Objective(aec, recipe, bfloat16)
    if workers.count > 1:
        objective = DistributedDataParallel(objective, find_unused_parameters=recipe.mode != "joint")

    with ExitStack() as stack:
        feed = stack.enter_context(closing(Feed(draw, recipe, block, [TRAINING, recipe.seed, workers.rank], device)))
        log = stack.enter_context(closing(Log(out, progress.step, workers.leads)))
        steps = range(progress.step, recipe.steps)
        bar = tqdm(
            steps,
            initial=progress.step,
            total=recipe.steps,
            unit="step",
            disable=None if workers.leads else True,
        )
        for step in stack.enter_context(bar):
            began = time.perf_counter()
            figures = take_step(run, objective, recipe, workers, *feed.chunk(step))
            progress.seconds += time.perf_counter() - began
            log.step(progress, figures)
            bar.set_postfix(loss=f"{figures['loss']:.4f}", skipped=progress.skipped, refresh=False)

            last = progress.step == recipe.steps
            if workers.leads and (last or progress.step % recipe.valid_every == 0):
                scores = validate(run.average, recipe, valid_scenes)
                log.validation(progress, scores)
                if scores["loss"] < progress.best_loss:
                    progress.best_loss = scores["loss"]
                    run.average.save(out / "model.safetensors")
            if last or progress.step % recipe.checkpoint_every == 0:
                save_checkpoint(checkpoint, run, recipe, workers)
    return run


def take_step(
    run: Run, objective: nn.Module, recipe: Recipe, workers: Workers, batch: Batch, fresh: Tensor
) -> dict[str, float]:
    """One chunk forward and backward, and an update unless something in it was not finite."""
    progress, cold = run.progress, initial_carry(run.aec, recipe.batch)
    run.optimizer.zero_grad()
    loss, carry = objective(batch, states.replace_rows(run.carry, cold, fresh))
    loss.backward()

    # Both are means over the workers, so all decide alike.
    norm = nn.utils.clip_grad_norm_(run.aec.parameters(), recipe.clip or torch.inf)
    loss = workers.mean(loss.detach())
    learning_rate = recipe.learning_rate_at(progress.step)
    if torch.isfinite(loss + norm):
        run.optimizer.param_groups[0]["lr"] = learning_rate
        run.optimizer.step()
        run.carry = states.detach(carry)
        memory = min(recipe.average_memory, progress.step / (progress.step + 10))
        for average, weight in zip(run.average.parameters(), run.aec.parameters(), strict=True):
            average.data.lerp_(weight.detach(), 1 - memory)
    else:
        progress.skipped += 1
        run.carry = cold  # whatever was not finite may be in the state
    progress.step += 1
    return {"loss": loss.item(), "gradient_norm": norm.item(), "learning_rate": learning_rate}

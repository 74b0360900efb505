"""The one training loop, for every mode, loss and number of workers."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from tqdm import tqdm

from diffaec.dsp import states
from diffaec.models.canceller import Canceller
from diffaec.models.model_file import load
from diffaec.models.own_parts import copy_of
from diffaec.models.paper_canceller import PaperCanceller
from diffaec.networks.postfilter import GruPostfilter
from diffaec.scenes.corpus import Folders
from diffaec.scenes.mixing import Dice
from diffaec.storage.shipped import SHIPPED
from diffaec.storage.tensor_file import checksum
from diffaec.training.checkpoint import CHECKPOINT, Progress, Run, restore_checkpoint, save_best, save_checkpoint
from diffaec.training.data import Data, Source, from_corpus
from diffaec.training.feed import Batch, Feed, as_batch
from diffaec.training.hardware import Workers, bfloat16_pays
from diffaec.training.log import Log
from diffaec.training.objective import Objective, WaveformLoss, initial_carry
from diffaec.training.recipe import Recipe
from diffaec.training.soap import Soap
from diffaec.training.start import estimate_feature_statistics, first_model
from diffaec.training.tying import Tying
from diffaec.training.validation import validate

TRAINING, VALIDATION, STATISTICS = range(3)  # separate streams of random numbers
OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "adam": partial(torch.optim.Adam, fused=True),
    "soap": Soap,
}


def train(recipe: Recipe, folders: Folders | Data, out: Path, workers: Workers) -> Run:
    """`fit`, with the model that the recipe names."""
    data = folders if isinstance(folders, Data) else from_corpus(recipe, folders)
    return fit(first_model(recipe, out / CHECKPOINT), recipe, data, out, workers)


def _marks(recipe: Recipe, data: Data, own_loss: WaveformLoss | None) -> dict[str, str]:
    """Each key ends the sentence that refuses to resume with something else."""
    name = getattr(own_loss, "__qualname__", type(own_loss).__name__)
    marks = {"other data": data.identity, "another loss function": name}
    if recipe.start not in SHIPPED and Path(recipe.start).is_file():
        marks["another starting model"] = checksum(states.to_arrays(load(recipe.start).state_dict()))
    return marks


@contextmanager
def _asked_to_stop() -> Iterator[threading.Event]:
    """SIGTERM, as a scheduler sends it, lets the step end and a checkpoint be written. A second does not wait."""
    asked = threading.Event()

    def ask(*_: object) -> None:
        if asked.is_set():
            raise KeyboardInterrupt
        asked.set()

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, ask) or signal.SIG_DFL)
        yield asked


def fit(
    aec: Canceller, recipe: Recipe, data: Data, out: Path, workers: Workers, own_loss: WaveformLoss | None = None
) -> Run:
    """Train, or resume from the checkpoint in `out`. The best model so far is `out/model.safetensors`."""
    device, checkpoint, block = workers.device, out / CHECKPOINT, aec.config.block
    aec.to(device)
    for line in data.summary if workers.leads else ():
        print(line, flush=True)

    def whole_scenes(source: Source, seed: list[int]) -> Batch:
        samples = recipe.scene_chunks * recipe.chunk_blocks * block
        return as_batch(source(Dice(seed, recipe.valid_scenes, samples, device)), block, recipe.level)

    tying = Tying(aec.get_submodule("postfilter")) if recipe.tied else None
    is_new = isinstance(aec.postfilter, GruPostfilter) and not aec.postfilter.feature_mean.any()
    if isinstance(aec, PaperCanceller) and is_new and not recipe.start and not checkpoint.exists():
        estimate_feature_statistics(aec, whole_scenes(data.train, [STATISTICS, recipe.seed]))
        if tying:
            tying.draw_weights(recipe.seed)
    bfloat16 = recipe.precision == "bfloat16" or (recipe.precision == "auto" and bfloat16_pays(device))
    objective: nn.Module = Objective(aec, recipe, bfloat16, own_loss)
    kind = OPTIMIZERS[recipe.optimizer]
    optimizer = tying.optimizer(kind, aec) if tying else kind(aec.parameters())
    run = Run(
        aec,
        copy_of(aec).eval(),
        optimizer,
        initial_carry(aec, recipe.batch),
        Progress(),
        _marks(recipe, data, own_loss),
    )
    run.average.fuse = False  # validation has another batch shape, and is too rare to repay compiling
    if checkpoint.exists():
        restore_checkpoint(checkpoint, run, recipe, workers)
    progress, valid_scenes = run.progress, whole_scenes(data.valid, [VALIDATION])
    if workers.count > 1:
        objective = DistributedDataParallel(
            objective, find_unused_parameters=recipe.mode != "joint" or aec.has_own_parts
        )

    with ExitStack() as stack:
        feed = stack.enter_context(
            closing(Feed(data.train, recipe, block, [TRAINING, recipe.seed, workers.rank], device))
        )
        log = stack.enter_context(closing(Log(out, progress.step, workers.leads)))
        stop = stack.enter_context(_asked_to_stop())
        if workers.leads and not progress.step:
            scores = validate(run.average, recipe, valid_scenes, own_loss)
            log.validation(progress, scores)
            progress.start_loss = scores["loss"]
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
                scores = validate(run.average, recipe, valid_scenes, own_loss)
                log.validation(progress, scores)
                if scores["loss"] < progress.best_loss:
                    progress.best_loss = scores["loss"]
                    save_best(out, run.average)
            stopping = (
                stop.is_set()
                if workers.count == 1
                else bool(workers.mean(torch.tensor(float(stop.is_set()), device=device)))
            )
            if last or stopping or progress.step % recipe.checkpoint_every == 0:
                save_checkpoint(checkpoint, run, recipe, workers)
            if stopping and not last:
                raise KeyboardInterrupt
        if workers.leads:
            log.verdict(progress)
    return run


def take_step(
    run: Run, objective: nn.Module, recipe: Recipe, workers: Workers, batch: Batch, fresh: Tensor
) -> dict[str, float]:
    """One chunk forward and backward, and an update unless something in it was not finite."""
    progress, cold = run.progress, initial_carry(run.aec, recipe.batch)
    run.aec.zero_grad()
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
        for name, buffer in run.aec.named_buffers():  # such as a normalisation's running means
            run.average.get_buffer(name).copy_(buffer)
    else:
        progress.skipped += 1
        run.carry = cold  # whatever was not finite may be in the state
    progress.step += 1
    return {"loss": loss.item(), "gradient_norm": norm.item(), "learning_rate": learning_rate}

"""The one training loop, for every mode, loss and number of workers."""

import math
import shutil
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from diffaec.config import SAMPLE_RATE
from diffaec.corpora.corpus import Folders
from diffaec.dsp import states
from diffaec.models.canceller import Canceller
from diffaec.models.own_parts import SWITCHES, cancellers_in, copy_of
from diffaec.models.paper_canceller import PaperCanceller
from diffaec.networks.postfilter import GruPostfilter
from diffaec.progress import say, shown
from diffaec.scenes.mixing import REVISION, Dice
from diffaec.scenes.observed import FixedCanceller
from diffaec.storage.files import atomic_write, writing
from diffaec.training import digest
from diffaec.training.capture import trained
from diffaec.training.checkpoint import (
    CHECKPOINT,
    Progress,
    Run,
    best_name,
    load_best,
    restore_checkpoint,
    save_best,
    save_checkpoint,
    stored_best,
)
from diffaec.training.data import Data, Source, as_whole_calls, from_corpus
from diffaec.training.feed import Batch, Feed, as_batch
from diffaec.training.folder import fetched, owning
from diffaec.training.hardware import Workers, usable_cores, uses_bfloat16
from diffaec.training.log import Log, troubles
from diffaec.training.memory import check_memory
from diffaec.training.objective import NetworkObjective, Objective, WaveformLoss, block_of, learning_part
from diffaec.training.pipelines import PipelineObjective, for_pipeline
from diffaec.training.recipe import BEST_MODEL, Recipe
from diffaec.training.record import Record
from diffaec.training.soap import Soap
from diffaec.training.start import estimate_feature_statistics, first_model
from diffaec.training.step import chunk_function, take_step
from diffaec.training.tying import Tying
from diffaec.training.unreached import WATCHED_STEPS, Unreached
from diffaec.training.validation import validate
from diffaec.training.whole_calls import WholeCallFeed, WholeCalls

TRAINING, VALIDATION, STATISTICS, DROPOUT = range(4)  # separate streams of random numbers
OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "adam": partial(torch.optim.Adam, fused=True),
    "soap": Soap,
}


def train(
    recipe: Recipe,
    source: Folders | Data,
    out: Path,
    workers: Workers,
    model: nn.Module | None = None,
    loss: WaveformLoss | None = None,
    *,
    resume: bool = False,
    exactly: bool = False,
) -> Run:
    """The one way in: run each stage, or resume it, and return the last. The best model so far is in `out`.

    A `model` is trained in place of the recipe's, and a `loss` likewise. `Record.claim` explains the last two.
    """
    if model is not None and not isinstance(model, Canceller):
        recipe = for_pipeline(recipe)
        source = as_whole_calls(source, recipe, model, loss) if isinstance(source, Data) else source
    stages = recipe.each_stage(out)
    if not any(stage.steps for stage, _ in stages):
        raise ValueError("steps must be at least 1")
    if model is not None and recipe.stages:
        raise ValueError("a recipe with stages builds its own model, and cannot train yours")
    data = [source] * len(stages) if isinstance(source, Data) else from_corpus([each for each, _ in stages], source)
    with ExitStack() as stack:
        if model is not None:
            stack.enter_context(_borrowed(model))
        for number, ((stage, folder), own_data) in enumerate(zip(stages, data, strict=True), 1):
            resumes = fetched(folder / CHECKPOINT, workers)
            aec = first_model(stage, folder / CHECKPOINT if resumes else None) if model is None else model
            objective, fixed = _prepare(aec, stage, loss, workers.device)
            if number == 1:  # only now, so that a recipe which cannot run leaves no folder
                stack.enter_context(owning(out, workers))
                workers.by_the_first(
                    lambda: Record(stages, data, workers.count, model, loss).claim(out, resume, exactly)
                )
            if recipe.stages and workers.leads:
                print(f"{folder.name} of {len(stages)}", flush=True)
            run = _run_stage(objective, fixed, own_data, folder, workers)
            fetched(folder / best_name(aec), workers)
        if recipe.stages and workers.leads and stored_best(out, BEST_MODEL) != stored_best(folder, BEST_MODEL):
            with atomic_write(out / BEST_MODEL) as temporary:
                shutil.copyfile(folder / BEST_MODEL, temporary)
    return run


@contextmanager
def _borrowed(model: nn.Module) -> Iterator[None]:
    """A user's model keeps its switches and its mode, and what was not frozen is not left so."""
    switches = {aec: {name: getattr(aec, name) for name in SWITCHES} for aec in cancellers_in(model)}
    weights = trained(model)
    modes = {part: part.training for part in model.modules()}
    try:
        if not model.training:  # in a model that is training, a part may have been frozen on purpose
            model.train()
        yield
    finally:
        for aec, values in switches.items():
            vars(aec).update(values)
        for weight in weights:
            weight.requires_grad_()
        for part, mode in modes.items():
            part.training = mode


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


def _seed_torch(device: torch.device, *key: int) -> None:
    """For dropout and the like in a user's parts, which then follow from the seed and resume exactly too."""
    seed = int(np.random.SeedSequence(key).generate_state(1)[0])
    (torch.default_generator.manual_seed if device.type == "cpu" else torch.get_device_module(device).manual_seed)(seed)


def _whole_scenes(objective: Objective, source: Source | WholeCalls, seed: list[int], device: torch.device) -> Batch:
    recipe, block = objective.recipe, block_of(objective.aec)
    dice = Dice(seed, recipe.valid_scenes, recipe.scene_chunks * recipe.chunk_blocks * block, device)
    return source.batch(dice) if isinstance(source, WholeCalls) else as_batch(source(dice), block, recipe.level)


def _begin(objective: Objective, data: Data, is_new: bool, workers: Workers) -> Run:
    """A run before its first step. A new network of the paper's first gets the statistics of its features."""
    aec, recipe, loss = objective.aec, objective.recipe, learning_part(objective.own_loss)
    tying = Tying(aec.get_submodule("postfilter")) if recipe.tied else None
    is_papers = isinstance(aec, PaperCanceller) and isinstance(aec.postfilter, GruPostfilter)
    if is_papers and is_new and not aec.postfilter.feature_mean.any():
        scenes = _whole_scenes(objective, data.train, [STATISTICS, recipe.seed], workers.device)
        estimate_feature_statistics(aec, scenes)
        if tying:
            tying.draw_weights(recipe.seed)
    both, kind = nn.ModuleList([aec, loss.to(workers.device)]), OPTIMIZERS[recipe.optimizer]
    workers.take_from_the_first(both.state_dict().values())
    optimizer = tying.optimizer(kind, both) if tying else kind(both.parameters())
    average = copy_of(aec).eval()
    for each in cancellers_in(average):
        each.fuse = False  # validation has another batch shape, and is too rare to repay compiling
    carry = states.map_state(torch.clone, objective.initial_carry(recipe.slots))
    return Run(aec, average, optimizer, carry, Progress(), loss)


def _prepare(
    model: nn.Module, recipe: Recipe, own_loss: WaveformLoss | None, device: torch.device
) -> tuple[Objective, FixedCanceller | None]:
    if any(aec.config.stereo for aec in cancellers_in(model)):
        raise ValueError("the scenes have one far-end channel: train with far_channels = 1, and load the result with 2")
    model.to(device)
    bfloat16 = uses_bfloat16(recipe, device, not isinstance(model, Canceller) or model.has_own_parts)
    fixed = FixedCanceller(recipe.start if recipe.behind == "start" else recipe.behind) if recipe.behind else None
    if isinstance(model, Canceller):
        arguments = model, recipe, bfloat16, own_loss
        objective = NetworkObjective(*arguments, fixed) if fixed else Objective(*arguments)
    else:
        objective = PipelineObjective(model, recipe, bfloat16, own_loss)
    if not trained(objective):
        raise ValueError(f"there is nothing to train in {recipe.mode} mode: every weight is frozen")
    for aec in filter(trained, cancellers_in(model)):
        check_memory(aec, recipe, device, fixed.record_bytes if fixed else 0)
    return objective, fixed


def _run_stage(objective: Objective, fixed: FixedCanceller | None, data: Data, out: Path, workers: Workers) -> Run:
    aec, recipe, device = objective.aec, objective.recipe, workers.device
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        stack.enter_context(torch.random.fork_rng([device] * (device.type != "cpu"), device_type=device.type))
        if workers.leads:
            how = _describe(recipe, workers, block_of(aec), objective.mixed_precision)
            print(*data.summary, how, sep="\n", flush=True)
        resumes = fetched(out / CHECKPOINT, workers)
        run = _begin(objective, data, not (resumes or recipe.start), workers)
        if resumes:
            workers.agree(lambda: restore_checkpoint(out / CHECKPOINT, run, workers))
        seed = [TRAINING, recipe.seed, workers.rank]
        feed: Any = (
            WholeCallFeed(data.train, recipe.batch, seed, device)
            if isinstance(data.train, WholeCalls)
            else Feed(data.train, recipe, block_of(aec), seed, device, fixed)
        )
        log = stack.enter_context(closing(Log(out, run.progress.step, workers.leads)))
        _take_steps(run, objective, stack.enter_context(closing(feed)), data, out, workers, log)
        workers.by_the_first(lambda: log.verdict(run.progress))
    return run


def _describe(recipe: Recipe, workers: Workers, block: int, bfloat16: bool) -> str:
    chunk = recipe.chunk_blocks * block / SAMPLE_RATE
    return (
        f"on {workers.count} × {workers.device}, in {'bfloat16' if bfloat16 else 'float32'}, "
        f"with {min(recipe.workers, usable_cores())} worker processes for the data; "
        f"batches of {recipe.batch} × {chunk:.2f} s, from scenes of {recipe.scene_chunks * chunk:.1f} s"
    )


def _take_steps(run: Run, objective: Objective, feed: Feed, data: Data, out: Path, workers: Workers, log: Log) -> None:
    recipe, progress, device, chunk = objective.recipe, run.progress, workers.device, chunk_function(objective)
    is_spent = recipe.is_spent(progress.step, progress.seconds)
    has_best = workers.by_the_first(lambda: [stored_best(out, best_name(run.aec))] == progress.written[-1:])
    if is_spent and has_best:
        return
    valid_scenes = _whole_scenes(objective, data.valid, [VALIDATION], device) if workers.leads else None

    def validated() -> float:
        assert valid_scenes is not None
        scores = validate(run.average, recipe, valid_scenes, objective.own_loss)
        log.validation(progress, scores)
        progress.curve.append({"step": progress.step, "seconds": progress.seconds} | scores)
        return scores["loss"]

    def save(validates: bool) -> None:
        """The checkpoint is first, since it notes that the best model is this run's."""
        if improved := (validates and workers.leads and (loss := validated()) < progress.best_loss):
            progress.best_loss = loss
            progress.written.append(digest.of_weights(run.average.state_dict()))
        save_checkpoint(out / CHECKPOINT, run, recipe, workers)
        if improved:
            save_best(out, run.average)

    if valid_scenes and has_best and progress.mixer != REVISION:
        load_best(out, best := copy_of(run.average))  # its stored loss is of other scenes
        progress.best_loss = validate(best, recipe, valid_scenes, objective.own_loss)["loss"]
        progress.start_loss = None
    progress.mixer = REVISION
    # The run was killed between the two files, or its model was removed. Or this stage has no steps.
    if not has_best and (is_spent or workers.by_the_first(lambda: math.isfinite(progress.best_loss))):
        progress.best_loss = math.inf
        save(validates=True)
    if is_spent:
        return
    if workers.leads and not progress.step:
        progress.start_loss = validated()
    steps = range(progress.step, recipe.steps)
    counted = shown(iter(steps), str(out), "step", None if recipe.seconds else recipe.steps, steps.start)
    unreached = Unreached(run.aec, run.loss)
    with _asked_to_stop() as stop:
        for step in counted if workers.leads else steps:
            began = time.perf_counter()
            batch, fresh = feed.chunk(step)
            waited = time.perf_counter() - began
            _seed_torch(device, DROPOUT, recipe.seed, workers.rank, step)
            slots = torch.from_numpy(feed.schedule.slots(step)).to(device) if recipe.pool else None
            figures = take_step(run, objective, workers, batch, fresh, slots, chunk)
            seconds = time.perf_counter() - began
            if recipe.seconds:  # all workers keep one clock, and compiling is not held against the budget
                progress.seconds += workers.mean(torch.tensor(seconds, device=device)).item() * (step > steps.start)
            else:
                progress.seconds += seconds
            log.step(progress, figures, workers.count * batch.far.numel() / SAMPLE_RATE, seconds, waited)

            last = recipe.is_spent(progress.step, progress.seconds)
            if step < steps.start + WATCHED_STEPS:
                progress.unreached = unreached.after_step()
            elif step == steps.start + WATCHED_STEPS and workers.leads and not last:  # the verdict may be hours away
                for trouble in troubles(Progress(unreached=progress.unreached)):
                    say(f"warning: {out}: {trouble}")
            is_due = last or progress.step % recipe.valid_every == 0
            stopping = (
                stop.is_set()
                if workers.count == 1
                else bool(workers.mean(torch.tensor(float(stop.is_set()), device=device)))
            )
            if is_due or stopping or progress.step % recipe.checkpoint_every == 0:
                save(validates=is_due)
            if last:
                break
            if stopping:
                raise KeyboardInterrupt

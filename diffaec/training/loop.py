"""The one training loop, for every mode, loss and number of workers."""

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
from tqdm import tqdm

from diffaec.config import SAMPLE_RATE
from diffaec.dsp import states
from diffaec.errors import FileError
from diffaec.models.canceller import Canceller
from diffaec.models.model_file import load
from diffaec.models.own_parts import copy_of
from diffaec.models.paper_canceller import PaperCanceller
from diffaec.networks.postfilter import GruPostfilter
from diffaec.scenes.corpus import Corpus, Folders
from diffaec.scenes.mixing import REVISION, Dice
from diffaec.scenes.observed import FixedCanceller
from diffaec.storage.files import atomic_write
from diffaec.storage.shipped import SHIPPED
from diffaec.training import identity
from diffaec.training.checkpoint import (
    CHECKPOINT,
    OVERWRITES_START,
    Progress,
    Run,
    best_file,
    check_start_is_kept,
    load_best,
    restore_checkpoint,
    save_best,
    save_checkpoint,
)
from diffaec.training.data import Data, Source, from_corpora, open_corpora
from diffaec.training.feed import Batch, Feed, as_batch
from diffaec.training.folder import fetched, owning
from diffaec.training.hardware import Workers, bfloat16_pays, usable_cores
from diffaec.training.log import Log
from diffaec.training.memory import check_memory
from diffaec.training.objective import NetworkObjective, Objective, WaveformLoss
from diffaec.training.recipe import BEST_MODEL, Recipe
from diffaec.training.soap import Soap
from diffaec.training.start import estimate_feature_statistics, first_model
from diffaec.training.step import chunk_function, take_step
from diffaec.training.tying import Tying
from diffaec.training.validation import validate
from diffaec.training.whole_calls import WholeCallFeed, WholeCalls

TRAINING, VALIDATION, STATISTICS, DROPOUT = range(4)  # separate streams of random numbers
OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "adam": partial(torch.optim.Adam, fused=True),
    "soap": Soap,
}


def train(recipe: Recipe, folders: Folders | Data, out: Path, workers: Workers) -> Run:
    """`fit` for each of the recipe's stages, with the model that it names. Returns the last stage's run."""
    stages, corpora = recipe.each_stage(out), list[Corpus]()
    for stage, folder in stages:
        _check_files_are_kept(stage, [folder, out])
    for stage, folder in stages:
        if recipe.stages and workers.leads:
            print(f"{folder.name} of {len(stages)}", flush=True)
        if isinstance(folders, Folders):  # opened once, since that checks every file
            corpora = corpora or open_corpora(folders)
        data = folders if isinstance(folders, Data) else from_corpora(stage, corpora)
        resumes = fetched(folder / CHECKPOINT, workers)
        run = fit(first_model(stage, folder / CHECKPOINT if resumes else None), stage, data, folder, workers)
        fetched(folder / BEST_MODEL, workers)
    if recipe.stages and workers.leads:
        with atomic_write(out / BEST_MODEL) as temporary:
            shutil.copyfile(folder / BEST_MODEL, temporary)
    return run


def _check_files_are_kept(recipe: Recipe, folders: list[Path]) -> None:
    for model in {recipe.start, recipe.behind} - {"", *SHIPPED}:
        if any(
            Path(model).resolve() == (folder / name).resolve()
            for folder in folders
            for name in (BEST_MODEL, CHECKPOINT)
        ):
            raise FileError(model, OVERWRITES_START)


def _marks(recipe: Recipe, data: Data, own_loss: WaveformLoss | None) -> dict[str, str]:
    """Each key ends the sentence that refuses to resume with something else."""
    name = getattr(own_loss, "__qualname__", type(own_loss).__name__)
    marks = {"other data": data.identity, "another loss function": name} | data.marks
    if own_loss:
        marks["a loss function of other code or values"] = identity.of_code(own_loss)
    if recipe.start not in SHIPPED and Path(recipe.start).is_file():
        marks["another starting model"] = identity.of_weights(load(recipe.start))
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


def _seed_torch(device: torch.device, *key: int) -> None:
    """For dropout and the like in a user's parts, which then follow from the seed and resume exactly too."""
    seed = int(np.random.SeedSequence(key).generate_state(1)[0])
    (torch.default_generator.manual_seed if device.type == "cpu" else torch.get_device_module(device).manual_seed)(seed)


def _whole_scenes(aec: Canceller, recipe: Recipe, source: Source | WholeCalls, seed: list[int]) -> Batch:
    block = aec.config.block
    dice = Dice(seed, recipe.valid_scenes, recipe.scene_chunks * recipe.chunk_blocks * block, aec.stft.window.device)
    return source.batch(dice) if isinstance(source, WholeCalls) else as_batch(source(dice), block, recipe.level)


def _begin(aec: Canceller, recipe: Recipe, data: Data, objective: Objective, is_new: bool, workers: Workers) -> Run:
    """A run before its first step. A new network of the paper's first gets the statistics of its features."""
    tying = Tying(aec.get_submodule("postfilter")) if recipe.tied else None
    is_blank = isinstance(aec.postfilter, GruPostfilter) and not aec.postfilter.feature_mean.any()
    if isinstance(aec, PaperCanceller) and is_blank and is_new:
        estimate_feature_statistics(aec, _whole_scenes(aec, recipe, data.train, [STATISTICS, recipe.seed]))
        if tying:
            tying.draw_weights(recipe.seed)
    workers.take_from_the_first(aec.state_dict().values())
    kind = OPTIMIZERS[recipe.optimizer]
    optimizer = tying.optimizer(kind, aec) if tying else kind(aec.parameters())
    average = copy_of(aec).eval()
    average.fuse = False  # validation has another batch shape, and is too rare to repay compiling
    return Run(
        aec, average, optimizer, states.map_state(torch.clone, objective.initial_carry(recipe.slots)), Progress()
    )


def fit(
    aec: Canceller,
    recipe: Recipe,
    data: Data,
    out: Path,
    workers: Workers,
    own_loss: WaveformLoss | None = None,
    marks: dict[str, str] | None = None,
    resume: bool = False,
) -> Run:
    """Train, or resume from the checkpoint in `out`. The best model so far is `out/model.safetensors`.

    `marks` are of a model that the recipe does not name. With `resume`, a run goes on whatever its marks were.
    """
    if aec.config.stereo:
        raise ValueError("the scenes have one far-end channel: train with far_channels = 1, and load the result with 2")
    device, checkpoint = workers.device, out / CHECKPOINT
    aec.to(device)
    bfloat16 = recipe.precision == "bfloat16" or (recipe.precision == "auto" and bfloat16_pays(device))
    fixed = FixedCanceller(recipe.start if recipe.behind == "start" else recipe.behind) if recipe.behind else None
    arguments = aec, recipe, bfloat16, own_loss
    objective = NetworkObjective(*arguments, fixed) if fixed else Objective(*arguments)
    check_memory(aec, recipe, device, fixed.record_bytes if fixed else 0)

    with ExitStack() as stack:
        stack.enter_context(owning(out, workers))
        stack.enter_context(torch.random.fork_rng([device] * (device.type != "cpu"), device_type=device.type))
        if workers.leads:
            print(*data.summary, _describe(recipe, workers, aec.config.block, bfloat16), sep="\n", flush=True)
        resumes, given = fetched(checkpoint, workers), _marks(recipe, data, own_loss) | (marks or {})
        if not resumes:
            workers.by_the_first(lambda: check_start_is_kept(out, aec))
        run = _begin(aec, recipe, data, objective, not (resumes or recipe.start), workers)
        run.given = given
        if resumes:
            workers.agree(lambda: restore_checkpoint(checkpoint, run, recipe, workers, resume))
        seed = [TRAINING, recipe.seed, workers.rank]
        feed: Any = (
            WholeCallFeed(data.train, recipe.batch, seed, device)
            if isinstance(data.train, WholeCalls)
            else Feed(data.train, recipe, aec.config.block, seed, device, fixed)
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
    if recipe.is_spent(progress.step, progress.seconds):
        return
    valid_scenes = _whole_scenes(run.aec, recipe, data.valid, [VALIDATION]) if workers.leads else None

    def validated() -> float:
        assert valid_scenes is not None
        scores = validate(run.average, recipe, valid_scenes, objective.own_loss)
        log.validation(progress, scores)
        progress.curve.append({"step": progress.step, "seconds": progress.seconds} | scores)
        return scores["loss"]

    if valid_scenes and progress.step and progress.mixer != REVISION and (out / best_file(run.aec)[1]).exists():
        load_best(out, best := copy_of(run.average))  # its stored loss is of other scenes
        progress.best_loss = validate(best, recipe, valid_scenes, objective.own_loss)["loss"]
        progress.start_loss = None
    progress.mixer = REVISION
    if workers.leads and not progress.step:
        progress.start_loss = validated()
    steps, quiet = range(progress.step, recipe.steps), None if workers.leads else True
    with (
        _asked_to_stop() as stop,
        tqdm(steps, initial=progress.step, total=recipe.steps, unit="step", disable=quiet) as bar,
    ):
        for step in bar:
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
            log.step(progress, figures, workers.count * batch.mic.numel() / SAMPLE_RATE, seconds, waited)
            bar.set_postfix(loss=f"{figures['loss']:.4f}", skipped=progress.skipped, refresh=False)

            last = recipe.is_spent(progress.step, progress.seconds)
            is_due = workers.leads and (last or progress.step % recipe.valid_every == 0)
            if is_due and (loss := validated()) < progress.best_loss:
                progress.best_loss = loss
                save_best(out, run)
            stopping = (
                stop.is_set()
                if workers.count == 1
                else bool(workers.mean(torch.tensor(float(stop.is_set()), device=device)))
            )
            if last or stopping or progress.step % recipe.checkpoint_every == 0:
                save_checkpoint(out / CHECKPOINT, run, recipe, workers)
            if last:
                break
            if stopping:
                raise KeyboardInterrupt

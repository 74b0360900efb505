"""The training runs of a comparison, on one device or spread over several."""

import multiprocessing
import queue
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from diffaec.models.canceller import Canceller
from diffaec.scenes.corpus import Folders
from diffaec.storage.files import writing
from diffaec.training import loop
from diffaec.training.checkpoint import Progress, load_best
from diffaec.training.data import Data, from_corpus
from diffaec.training.hardware import Workers, choose_device, usable_cores
from diffaec.training.interface import fit_own
from diffaec.training.recipe import Recipe


@dataclass(frozen=True)
class Job:
    variant: str
    recipe: Recipe
    model: Canceller | None  # a user's, in place of the one that the recipe names
    data: Folders | Data
    out: Path


def _train(job: Job, device: str) -> tuple[Canceller, Progress]:
    """The weights that validated best. The trainer's own lines go to a file, where runs would else interleave."""
    workers = Workers(choose_device(device))
    with writing(job.out):
        job.out.mkdir(parents=True, exist_ok=True)
    with open(job.out / "trainer.log", "a", encoding="utf-8") as log, redirect_stdout(log), redirect_stderr(log):
        if job.model is None:
            run = loop.train(job.recipe, job.data, job.out, workers)
        else:
            data = job.data if isinstance(job.data, Data) else from_corpus(job.recipe, job.data)
            run = fit_own(job.model, job.recipe, data, job.out, workers)
    load_best(job.out, run.average)
    run.average.comfort_noise = True
    return run.average.cpu(), run.progress


def _on_a_free_device(job: Job, devices: "queue.Queue[str]") -> tuple[Canceller, Progress]:
    device = devices.get()
    try:
        return _train(job, device)
    finally:
        devices.put(device)


def train_all(jobs: Sequence[Job], devices: Sequence[str]) -> list[tuple[Canceller, Progress]]:
    """With several devices, each has a process that takes the next run when it is free. "cpu" may be named twice."""
    shown: dict[str, Any] = {"desc": "training", "unit": "run", "total": len(jobs), "leave": False, "disable": None}
    if len(devices) == 1:
        return [_train(job, devices[0]) for job in tqdm(jobs, **shown)]
    context, threads = multiprocessing.get_context("spawn"), max(1, usable_cores() // len(devices))
    with (
        context.Manager() as manager,
        ProcessPoolExecutor(len(devices), context, torch.set_num_threads, (threads,)) as pool,
    ):
        free = manager.Queue()
        for device in devices:
            free.put(device)
        try:
            return list(tqdm(pool.map(_on_a_free_device, jobs, [free] * len(jobs)), **shown))
        finally:
            pool.shutdown(cancel_futures=True)

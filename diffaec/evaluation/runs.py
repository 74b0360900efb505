"""The training runs of a comparison, on one device or spread over several."""

import io
import multiprocessing
import queue
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import nn

from diffaec.corpora.corpus import Folders
from diffaec.models.own_parts import cancellers_in
from diffaec.progress import shown
from diffaec.storage.files import writing
from diffaec.training import loop
from diffaec.training.checkpoint import Progress, load_best
from diffaec.training.data import Data
from diffaec.training.hardware import Workers, choose_device, usable_cores
from diffaec.training.recipe import Recipe


@dataclass(frozen=True)
class Job:
    variant: str
    recipe: Recipe
    model: nn.Module | None  # a user's, in place of the one that the recipe names
    data: Folders | Data
    out: Path


class _LogFile(io.StringIO):
    """Where a run's own lines go, which would else interleave with those of others."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path

    def write(self, text: str) -> int:
        with writing(self._path), open(self._path, "a", encoding="utf-8", errors="backslashreplace") as file:
            return file.write(text)


def _train(job: Job, device: str) -> tuple[nn.Module, Progress]:
    """The weights that validated best. A run with any other key, such as another budget, would not compare."""
    with redirect_stdout(_LogFile(job.out / "trainer.log")):
        run = loop.train(job.recipe, job.data, job.out, Workers(choose_device(device)), job.model, exactly=True)
    load_best(job.out, run.average)
    for aec in cancellers_in(run.average):
        aec.comfort_noise = True
    return run.average.cpu(), run.progress


def _on_a_free_device(job: Job, devices: "queue.Queue[str]") -> tuple[nn.Module, Progress]:
    device = devices.get()
    try:
        return _train(job, device)
    finally:
        devices.put(device)


def train_all(jobs: Sequence[Job], devices: Sequence[str]) -> list[tuple[nn.Module, Progress]]:
    """With several devices, each has a process that takes the next run when it is free. "cpu" may be named twice."""
    if len(devices) == 1:
        return [_train(job, devices[0]) for job in shown(jobs, "training", "run")]
    context, threads = multiprocessing.get_context("spawn"), max(1, usable_cores() // len(devices))
    with (
        context.Manager() as manager,
        ProcessPoolExecutor(len(devices), context, torch.set_num_threads, (threads,)) as pool,
    ):
        free = manager.Queue()
        for device in devices:
            free.put(device)
        try:
            return list(shown(pool.map(_on_a_free_device, jobs, [free] * len(jobs)), "training", "run", len(jobs)))
        finally:
            pool.shutdown(cancel_futures=True)

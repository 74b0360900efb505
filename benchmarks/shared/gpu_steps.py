"""Real training steps of a recipe, fed by the mixer from synthetic voices."""

import dataclasses
import functools
import gc
import time
from collections.abc import Sequence
from contextlib import closing
from typing import Any

import numpy as np
import torch

from diffaec import metrics
from diffaec.cli.check import made_voice
from diffaec.config import SAMPLE_RATE
from diffaec.corpora.corpus import Corpus, Folders
from diffaec.dsp import states
from diffaec.live import native_engine
from diffaec.models.own_parts import copy_of
from diffaec.training.capture import eagerly
from diffaec.training.checkpoint import Progress, Run
from diffaec.training.feed import Batch, Feed
from diffaec.training.hardware import Workers, uses_bfloat16
from diffaec.training.loop import OPTIMIZERS
from diffaec.training.memory import check_memory
from diffaec.training.objective import Objective
from diffaec.training.recipe import read_recipe
from diffaec.training.start import first_model
from diffaec.training.step import chunk_function, take_step

SMALL = ("batch=2", "chunk_blocks=12", "scene_chunks=8", "workers=0")
SPEAKERS, VOICE_SECONDS = 12, 5
LEAST_STEPS = 3


@functools.cache
def _corpus() -> Corpus:
    rng = np.random.default_rng(0)
    voices = [(made_voice(rng, VOICE_SECONDS * SAMPLE_RATE), SAMPLE_RATE) for _ in range(SPEAKERS)]
    return Corpus(Folders(voices), "train")


def as_vector(tensors: Any) -> torch.Tensor:
    return torch.cat([tensor.detach().flatten() for tensor in states.leaves(tensors)]).cpu()


def agreement(expected: Any, found: Any) -> float:
    """In dB, of all the tensors as a whole."""
    return metrics.erle(as_vector(expected), as_vector(expected) - as_vector(found)).item()


class Trainer:
    """The trainer's parts, without its validation and its files."""

    def __init__(self, name: str, device: torch.device, changes: Sequence[str] = ()) -> None:
        recipe = read_recipe(name, changes)
        if recipe.shares and not native_engine.library():  # through torch, these scenes would take minutes each
            recipe = dataclasses.replace(recipe, shares=recipe.shares | {"played_back": 0.0})
        self.recipe, self.device, self.aec = recipe, device, first_model(recipe).to(device)
        self.use()
        carry = states.map_state(torch.clone, self.objective.initial_carry(recipe.slots))
        optimizer = OPTIMIZERS[recipe.optimizer](self.aec.parameters())
        self.run = Run(self.aec, copy_of(self.aec), optimizer, carry, Progress())
        self.feed = Feed(recipe.source(_corpus()), recipe, self.aec.config.block, [0], device)

    def use(self, **keys: Any) -> None:
        """Go on with these keys of the recipe changed."""
        recipe = dataclasses.replace(self.recipe, **keys)
        self.objective = Objective(self.aec, recipe, uses_bfloat16(recipe, self.device, own_code=False))
        self.chunk: Any = chunk_function(self.objective)

    def noise(self, blocks: int = 16) -> tuple[Batch, Any]:
        """A short batch, and a cold state."""
        rows, block = self.recipe.batch, self.aec.config.block
        near, far, noise = 0.05 * torch.randn(3, rows, (blocks + 1) * block, device=self.device)
        mic, level = (near + far / 2 + noise)[:, block:], torch.full_like(near[:, :1], 0.05)
        return Batch(mic, far[:, block:], near, far / 2, level, noise=noise), self.objective.initial_carry(rows)

    def step(self) -> float:
        """Returns the seconds that it waited for its batch. It ends only when the device has."""
        began, number = time.perf_counter(), self.run.progress.step
        batch, fresh = self.feed.chunk(number)
        waited = time.perf_counter() - began
        slots = torch.from_numpy(self.feed.schedule.slots(number)).to(self.device) if self.recipe.pool else None
        take_step(self.run, self.objective, Workers(self.device), batch, fresh, slots, self.chunk)
        return waited

    def close(self) -> None:
        self.feed.close()

    def free(self) -> None:
        gc.collect()
        if self.device.type == "cuda":
            torch.cuda.empty_cache()
            torch.cuda.reset_peak_memory_stats(self.device)


def compile_ahead(trainer: Trainer) -> str:
    """A short chunk compiles the same graph as a long one. Returns how it compares with the eager step."""
    (batch, cold), results, began = trainer.noise(), [], time.perf_counter()
    trainer.use(fuse=False)
    inputs = batch, eagerly(trainer.objective, batch, cold)[1]  # a cold start would amplify rounding
    for fuse in (False, True):
        trainer.use(fuse=fuse)
        results.append(eagerly(trainer.objective, *inputs))
    loss, gradient = (agreement(results[0][place], results[1][place]) for place in (0, 2))
    found = f"against the eager step, loss {loss:.0f} dB and gradient {gradient:.0f} dB"
    if not (loss > 30 and gradient > 20):
        raise ValueError(found)
    return f"compiled in {time.perf_counter() - began:.0f} s; {found}"


def measure(trainer: Trainer, fuse: bool, captured: bool, seconds: float) -> list[str]:
    """Seconds of audio a second, peak GB, and the share of the time spent waiting for data."""
    trainer.use(fuse=fuse, cuda_graph=captured)
    trainer.free()
    recipe, progress = trainer.objective.recipe, trainer.run.progress
    try:
        check_memory(trainer.aec, recipe, trainer.device)
    except ValueError:
        return ["does not fit", "", ""]
    for _ in range(1 + recipe.pool * (not progress.step)):  # the first steps capture, and fill the pool
        trainer.step()
    if captured and not trainer.chunk.replay:
        raise ValueError("there is no CUDA graph")
    waits, skipped, began = list[float](), progress.skipped, time.perf_counter()
    while (took := time.perf_counter() - began) < seconds or len(waits) < LEAST_STEPS:
        waits.append(trainer.step())
    if progress.skipped > skipped:
        raise ValueError(f"{progress.skipped - skipped} of {len(waits)} steps were not finite")
    audio = len(waits) * recipe.batch * recipe.chunk_blocks * trainer.aec.config.block / SAMPLE_RATE
    peak = f"{torch.cuda.max_memory_reserved(trainer.device) / 1e9:.1f}" if trainer.device.type == "cuda" else ""
    return [f"{audio / took:.1f}", peak, f"{sum(waits) / took:.0%}"]


def small(name: str, device: torch.device, *changes: str) -> closing[Trainer]:
    return closing(Trainer(name, device, [*SMALL, "fuse=false", *changes]))

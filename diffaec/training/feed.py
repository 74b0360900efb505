"""Long scenes, dealt out a chunk at a time."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from diffaec.dsp import states
from diffaec.losses import active_level
from diffaec.scenes.mixing import Dice, Scenes, rms
from diffaec.scenes.observed import FixedCanceller
from diffaec.training.hardware import usable_cores
from diffaec.training.recipe import Recipe
from diffaec.training.schedule import Draw, Schedule


class Labels(NamedTuple):
    """What a user's loss is also given, if the rows are whole calls."""

    samples: int  # of the longest
    items: dict[Any, list[Any]]  # a value for each row, by their place in a Dataset's tuples or their key in its dicts


class Batch(NamedTuple):
    mic: Tensor  # (rows, time)
    far: Tensor  # (rows, time)
    near: Tensor  # (rows, block + time): the truth begins one block early
    echo: Tensor  # (rows, block + time)
    level: Tensor  # (rows, 1)
    record: Tensor | None = None  # a `FixedCanceller`'s: (rows, blocks, values), but a step's has the blocks first
    labels: Labels | None = None
    noise: Tensor | None = None  # (rows, block + time)


def as_batch(scenes: Scenes, block: int, level: str = "scene") -> Batch:
    near, echo, noise = (F.pad(signal, (block, 0)) for signal in (scenes.near, scenes.echo, scenes.noise))
    # The talker's level where there is one, so that a loud echo does not make the talker count for less.
    if level == "talker":
        loudness = torch.maximum(active_level(scenes.near), 0.12 * rms(scenes.mic))
    else:
        loudness = torch.maximum(rms(scenes.near), 0.5 * rms(scenes.mic))
    return Batch(scenes.mic, scenes.far, near, echo, loudness.clamp_min(1e-6), noise=noise)


def cut(batch: Batch, start: int, samples: int) -> Batch:
    lead = batch.near.shape[-1] - batch.mic.shape[-1]
    inputs, truth = slice(start, start + samples), slice(start, start + samples + lead)
    record = None if batch.record is None else batch.record[..., start // lead : (start + samples) // lead, :]
    signals = batch.mic[..., inputs], batch.far[..., inputs], batch.near[..., truth], batch.echo[..., truth]
    return Batch(*signals, batch.level, record, noise=None if batch.noise is None else batch.noise[..., truth])


class _Mixer(Dataset[Batch]):
    """From a `Draw` to its scenes."""

    def __init__(
        self,
        source: Callable[[Dice], Scenes],
        recipe: Recipe,
        block: int,
        seed: Sequence[int],
        device: torch.device,
        fixed: FixedCanceller | None,
    ) -> None:
        self._source, self._recipe, self._block, self._seed = source, recipe, block, seed
        self._device, self._fixed = device, fixed

    def __getitem__(self, draw: Draw) -> Batch:
        samples = self._recipe.scene_chunks * self._recipe.chunk_blocks * self._block
        dice = Dice([*self._seed, *draw.key], len(draw.slots), samples, self._device)
        batch = as_batch(self._source(dice), self._block, self._recipe.level)
        return batch._replace(record=self._fixed.record(batch.mic, batch.far)) if self._fixed else batch


def _as_arrays(batch: Any) -> Any:
    """A worker sends arrays through its pipe. Tensors would need more shared memory than a container has."""
    return states.map_state(Tensor.numpy, batch)


@cache
def _reader_of(process: int) -> ThreadPoolExecutor:
    """It never ends. A thread that is ending holds MKL's lock, and a worker forked just then would wait for good."""
    return ThreadPoolExecutor(1)


class Feed:
    """A chunk depends only on the seed and the step, so a resumed run needs nothing from the one before.

    A thread prepares the next step. With `workers` in the recipe, processes mix the scenes for it on the CPU.
    """

    def __init__(
        self,
        draw: Callable[[Dice], Scenes],
        recipe: Recipe,
        block: int,
        seed: Sequence[int],
        device: torch.device,
        fixed: FixedCanceller | None = None,
    ) -> None:
        self._recipe, self._samples, self._device = recipe, recipe.chunk_blocks * block, device
        self.schedule = Schedule(recipe, seed)
        self._mixer = _Mixer(
            draw, recipe, block, seed, torch.device("cpu") if recipe.workers or fixed else device, fixed
        )
        self._playing: dict[int, Batch] = {}  # by slot
        self._first_step = 0
        self._mixed: Iterator[Batch] = iter(())
        self._reader = _reader_of(os.getpid())
        self._ahead: dict[int, Future[tuple[Batch, Tensor]]] = {}

    def _begin_at(self, step: int) -> None:
        draws, workers = self.schedule.all_draws(step), min(self._recipe.workers, usable_cores())
        self._first_step, self._mixed = step, map(self._mixer.__getitem__, draws)
        if workers:
            loader = DataLoader(
                self._mixer,
                batch_size=None,
                sampler=draws,
                num_workers=workers,
                collate_fn=_as_arrays,
                prefetch_factor=2 + 2 * self._recipe.batch // (workers * self._recipe.scene_chunks),
                generator=torch.Generator(),  # or it would take a number from the user's
            )
            self._mixed = map(partial(states.map_state, torch.from_numpy), loader)

    def _make(self, step: int) -> tuple[Batch, Tensor]:
        for draw in self.schedule.draws(step, self._first_step):
            scenes = states.map_state(lambda signal: signal.to(self._device), next(self._mixed))
            for index in np.flatnonzero(self.schedule.is_playing(draw, step)).tolist():
                self._playing[draw.slots[index]] = states.map_state(lambda signal, at=index: signal[at], scenes)
        chunks, cold = self.schedule.positions(step)
        places = zip(self.schedule.slots(step).tolist(), (chunks * self._samples).tolist(), strict=True)
        rows = [cut(self._playing[slot], start, self._samples) for slot, start in places]
        *signals, records, _, noises = zip(*rows, strict=True)
        record = None if records[0] is None else torch.stack(records, 1)
        batch = Batch._make([*map(torch.stack, signals), record, None, torch.stack(noises)])
        return batch, torch.from_numpy(cold).to(self._device, non_blocking=True)

    def chunk(self, step: int) -> tuple[Batch, Tensor]:
        """One step's batch, and which rows (rows,) start cold. The next is prepared meanwhile."""
        current = self._ahead.pop(step, None)
        if current is None:
            wait(self._ahead.values())
            self._begin_at(step)
            current = self._reader.submit(self._make, step)
        self._ahead = {step + 1: self._reader.submit(self._make, step + 1)}
        return current.result()

    def close(self) -> None:
        wait([future for future in self._ahead.values() if not future.cancel()])
        self._mixed, self._playing, self._ahead = iter(()), {}, {}

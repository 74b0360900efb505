"""Long scenes, dealt out a chunk at a time."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from diffaec.scenes.effects import envelope
from diffaec.scenes.mixing import Dice, Scenes, rms
from diffaec.training.recipe import Recipe


class Batch(NamedTuple):
    mic: Tensor  # (rows, time)
    far: Tensor  # (rows, time)
    near: Tensor  # (rows, block + time): the truth begins one block early
    echo: Tensor  # (rows, block + time)
    level: Tensor  # (rows, 1)


def active_level(signal: Tensor) -> Tensor:
    """About the RMS (scenes, 1) of running speech, however long its pauses: each 10 ms counts by its own power."""
    powers = envelope(signal, 1).square()
    return 0.5 * (powers.square().sum(-1, keepdim=True) / (powers.sum(-1, keepdim=True) + 1e-20)).sqrt()


def as_batch(scenes: Scenes, block: int, level: str = "scene") -> Batch:
    near, echo = F.pad(scenes.near, (block, 0)), F.pad(scenes.echo, (block, 0))
    # The talker's level where there is one, so that a loud echo does not make the talker count for less.
    if level == "talker":
        loudness = torch.maximum(active_level(scenes.near), 0.12 * rms(scenes.mic))
    else:
        loudness = torch.maximum(rms(scenes.near), 0.5 * rms(scenes.mic))
    return Batch(scenes.mic, scenes.far, near, echo, loudness.clamp_min(1e-6))


def cut(batch: Batch, start: int, samples: int) -> Batch:
    lead = batch.near.shape[-1] - batch.mic.shape[-1]
    inputs, truth = slice(start, start + samples), slice(start, start + samples + lead)
    return Batch(batch.mic[:, inputs], batch.far[:, inputs], batch.near[:, truth], batch.echo[:, truth], batch.level)


class Feed:
    """Each row of the batch plays one scene after another.

    The rows are staggered, so that every step sees cold starts, converged filters and path changes alike.
    Endless rows go on into the next scene with their state, so that the network also meets long calls.
    A chunk depends only on the seed and the step, so a resumed run needs nothing from the one before.
    """

    def __init__(
        self,
        draw: Callable[[Dice], Scenes],
        recipe: Recipe,
        block: int,
        seed: Sequence[int],
        device: torch.device,
    ) -> None:
        self._draw, self._block, self._seed, self._device = draw, block, seed, device
        self._chunks, self._samples = recipe.scene_chunks, recipe.chunk_blocks * block
        self._phases = [row * recipe.scene_chunks // recipe.batch for row in range(recipe.batch)]
        endless = min(recipe.endless_rows, recipe.batch // 2)  # some rows must start cold
        self._endless = {row * recipe.batch // endless for row in range(endless)}
        self._level = recipe.level
        self._playing: dict[int, Batch] = {}
        self._reader = ThreadPoolExecutor(1)
        self._ahead: dict[int, Future[tuple[Batch, Tensor]]] = {}

    def _starts(self, step: int) -> list[int]:
        """The step at which each row's present scene began."""
        return [max(0, step - (step + phase) % self._chunks) for phase in self._phases]

    def _make(self, step: int) -> tuple[Batch, Tensor]:
        starts = self._starts(step)
        self._playing = {start: self._playing.get(start) or self._begin(start) for start in set(starts)}
        rows = []
        for row, start in enumerate(starts):
            index = self._starts(start)[:row].count(start)
            chunk = cut(self._playing[start], (step - start) * self._samples, self._samples)
            rows.append([signal[index] for signal in chunk])
        cold = [start == step and row not in self._endless for row, start in enumerate(starts)]
        fresh = torch.tensor(cold).to(self._device, non_blocking=True)
        return Batch(*(torch.stack(column) for column in zip(*rows, strict=True))), fresh

    def _begin(self, step: int) -> Batch:
        count = self._starts(step).count(step)
        dice = Dice([*self._seed, step], count, self._chunks * self._samples, self._device)
        return as_batch(self._draw(dice), self._block, self._level)

    def chunk(self, step: int) -> tuple[Batch, Tensor]:
        """One step's batch, and which rows (rows,) start cold. The next is prepared meanwhile."""
        current = self._ahead.get(step) or self._reader.submit(self._make, step)
        self._ahead = {step + 1: self._reader.submit(self._make, step + 1)}
        return current.result()

    def close(self) -> None:
        self._reader.shutdown(cancel_futures=True)

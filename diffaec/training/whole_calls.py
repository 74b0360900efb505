"""Whole calls with what else a Dataset knows of them, such as a transcript or further microphones."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from diffaec.models.canceller import Canceller
from diffaec.scenes.mixing import Dice, Scenes
from diffaec.scenes.recorded_scenes import SIGNALS, RecordedScenes, all_signals_of, signals_of
from diffaec.training.feed import Batch, Labels, as_batch
from diffaec.training.objective import block_of
from diffaec.training.recipe import Recipe


def further_items(item: Any, loss: Callable[..., Any]) -> list[Any]:
    """The places of a tuple, or the keys of a dict, whose values the loss has arguments for."""
    try:
        arguments = list(inspect.signature(getattr(loss, "forward", loss)).parameters.values())
    except ValueError:  # a built-in function may have no signature
        return []
    if isinstance(item, dict):
        return [each.name for each in arguments[2:] if each.name in item and each.name not in SIGNALS]
    if any(each.kind is each.VAR_POSITIONAL for each in arguments):
        return list(range(len(SIGNALS), len(item)))
    needed = sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in arguments[2:])
    return list(range(len(SIGNALS), len(item)))[:needed]


class WholeCalls:
    """Batches of a Dataset's calls, each from a cold start and padded at its end.

    Without further items, a call is cut to a scene's length. A canceller gets the first of several microphones.
    """

    def __init__(self, scenes: RecordedScenes, further: Sequence[Any], recipe: Recipe, model: nn.Module) -> None:
        self._calls, self._indices = scenes.calls, scenes.indices or range(len(scenes.calls))
        self._further, self._level, self._block = further, recipe.level, block_of(model)
        self._signals_of = signals_of if isinstance(model, Canceller) else all_signals_of
        self._most = None if further else recipe.scene_chunks * recipe.chunk_blocks * self._block

    def batch(self, dice: Dice) -> Batch:
        places = dice.rng.choice(len(self._indices), dice.count, replace=dice.count > len(self._indices))
        items = [self._calls[self._indices[place]] for place in places]
        calls = [np.vstack(self._signals_of(item)) for item in items]
        if len(counts := {len(call) - 2 for call in calls}) > 1:
            raise ValueError(f"expected every call to have as many microphones, got {min(counts)} and {max(counts)}")
        if most := self._most:
            calls = [call[:, dice.rng.integers(1 + max(0, call.shape[-1] - most)) :][:, :most] for call in calls]
        longest = max(call.shape[-1] for call in calls)
        padded = most or longest + -longest % self._block + self._block  # the result is a block late
        *mics, far, near = dice.tensor(
            np.stack([np.pad(call, ((0, 0), (0, padded - call.shape[-1]))) for call in calls], 1)
        )
        batch = as_batch(Scenes(mics[0], far, near, mics[0] - near, torch.zeros_like(far)), self._block, self._level)
        labels = Labels(longest, {key: [item[key] for item in items] for key in self._further})
        return batch._replace(mic=torch.stack(mics, 1).squeeze(1), labels=labels if self._further else None)


class WholeCallFeed:
    def __init__(self, calls: WholeCalls, rows: int, seed: Sequence[int], device: torch.device) -> None:
        self._calls, self._rows, self._seed, self._device = calls, rows, seed, device

    def chunk(self, step: int) -> tuple[Batch, torch.Tensor]:
        batch = self._calls.batch(Dice([*self._seed, step], self._rows, 0, self._device))
        return batch, torch.ones(self._rows, dtype=torch.bool, device=self._device)

    def close(self) -> None:
        pass

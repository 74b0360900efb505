"""Scenes cut from whole calls: files, or the items of a Dataset."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch

from diffaec.config import SAMPLE_RATE, checked_rate
from diffaec.corpora.calls import Call
from diffaec.corpora.clean_speech import without_noise
from diffaec.corpora.corpus import Recordings
from diffaec.corpora.skipping import first_readable
from diffaec.errors import FileError, PathName
from diffaec.models.other_rates import resample
from diffaec.scenes.mixing import Dice, Scenes, normalise, rms, turns, varied_excerpts

SIGNALS = ("mic", "far", "near")


def all_signals_of(item: Any, rate: int = SAMPLE_RATE) -> list[np.ndarray]:
    """An item's microphone (time,) or (microphones, time), far end and talker, at 16 kHz. A dict may give its rate."""
    if isinstance(item, dict):
        item, rate = [item.get(name) for name in SIGNALS], checked_rate(item.get("sample_rate", rate))
    if len(item := list(item)[: len(SIGNALS)]) != 3 or any(signal is None for signal in item):
        raise ValueError("expected each call to be (mic, far, near)")
    mic, far, near = signals = [torch.as_tensor(signal).detach().squeeze() for signal in item]
    if not mic.shape[-1:] == far.shape == near.shape or far.ndim != 1 or mic.ndim > 2 or not mic.numel():
        raise ValueError(
            "expected mic, far and near of one shape (time,), or mic as (microphones, time); "
            f"got {[tuple(signal.shape) for signal in signals]}"
        )
    if not all(signal.is_floating_point() for signal in signals):
        raise ValueError(f"expected floating-point calls with full scale at 1.0, got {signals[0].dtype}")
    signals = [signal.float().cpu() for signal in signals]
    return [(signal if rate == SAMPLE_RATE else resample(signal, rate, SAMPLE_RATE)).numpy() for signal in signals]


def signals_of(item: Any) -> list[np.ndarray]:
    """Likewise, but each is (time,): of several microphones, the first."""
    return [np.atleast_2d(signal)[0] for signal in all_signals_of(item)]


@dataclass
class RecordedScenes:
    """Each scene is a random stretch of a random call. A call that is too short is repeated.

    Attributes:
        calls: `Call`s, or anything with a length whose items are (mic, far, near) at 16 kHz.
        talkers: speech to add to the calls that have only the far end's echo.
        indices: those of `calls` to draw from; by default all.
    """

    calls: Any
    talkers: Recordings | None = None
    indices: Sequence[int] | None = None
    damaged: set[PathName] = field(default_factory=set, init=False)

    def __call__(self, dice: Dice) -> Scenes:
        indices = range(len(self.calls)) if self.indices is None else self.indices
        items = [self.calls[indices[place]] for place in dice.rng.integers(len(indices), size=dice.count)]

        def stretch(row: int) -> np.ndarray:
            try:
                return self._stretch(dice, items[row])
            except FileError:
                items[row] = self.calls[indices[int(dice.rng.integers(len(indices)))]]
                raise

        stretches = [first_readable(partial(stretch, row), self.damaged) for row in range(dice.count)]
        mic, far, near, echo = dice.tensor(np.stack(stretches, 1))
        alone = [[isinstance(item, Call) and item.near is None] for item in items]
        if self.talkers and np.any(alone):
            voice = normalise(varied_excerpts(dice, self.talkers, self.talkers.pick(dice.rng, dice.count)))
            added = (
                voice * turns(dice, (0.4, 4), (0.5, 4)) * rms(mic) * dice.gain(-15, 8) * dice.tensor(np.array(alone))
            )
            mic, near = mic + added, near + added
        return Scenes(mic, far, near, echo, mic - near - echo)

    @staticmethod
    def _stretch(dice: Dice, item: Any) -> np.ndarray:
        """(4, time). Where the echo is not known, all that is not the talker counts as echo."""
        if isinstance(item, Call):
            mic, far, near, echo = item.read(
                int(dice.rng.integers(1 + max(0, item.samples - dice.samples))), dice.samples
            )
            if near is None:  # the far end alone, in which the room's steady noise can be told from the echo
                near, echo = np.zeros_like(mic), without_noise(mic)
        else:
            signals, echo = signals_of(item), None
            start = dice.rng.integers(1 + max(0, len(signals[0]) - dice.samples))
            mic, far, near = (signal[start : start + dice.samples] for signal in signals)
        return np.stack(
            [np.resize(signal, dice.samples) for signal in (mic, far, near, mic - near if echo is None else echo)]
        )

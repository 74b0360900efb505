"""One scene of a device while it is mixed, and the form of an effect on it."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from diffaec.config import SAMPLE_RATE
from diffaec.corpora.corpus import Recordings
from diffaec.scenes.mixing import Dice

Signal = TypeVar("Signal")
# Where the mixer applies an effect, and what the effect takes and returns there. Signals are (1, time).
Place = Literal[
    "near voice",  # dry, and of unit power
    "near gate",  # from 0 to 1: when the talker speaks
    "talker",  # as the microphone hears it
    "far voice",
    "far gate",
    "delay",  # of the echo in seconds, (1, 1) or (1, time)
    "far end",  # what the loudspeaker is given
    "loudspeaker",  # what it gives off
    "echo path",  # the echo, before its delay
    "echo gain",  # (1, 1), over the talker
    "echo",
    "steady noise",
    "noise",
    "call",  # `Parts`
    "reference",  # the far end that the canceller gets, which has no bearing on the echo
    "gain",  # of the microphone, (1, 1) or (1, time). Until here, the talker's active level is 1
    "recording",  # `Parts`, with full scale at 1
    "microphone",  # their sum; what an effect changes here counts as echo
]


class Parts(NamedTuple):
    far: Tensor
    near: Tensor
    echo: Tensor
    noise: Tensor

    @property
    def mic(self) -> Tensor:
        return self.near + self.echo + self.noise

    def with_gain(self, gain: Tensor) -> "Parts":
        """That of the microphone, which leaves the far end as it is."""
        return Parts(self.far, self.near * gain, self.echo * gain, self.noise * gain)


class Sounds(NamedTuple):
    """What scenes are made of."""

    speech: Recordings
    rooms: list[np.ndarray]
    voices: Recordings | None
    noise: Recordings | None
    music: Recordings | None


class Effect(NamedTuple):
    """It happens in a `share` of the scenes that `among` accepts. One with no place is a choice of the mixer's."""

    share: float
    place: Place | None = None
    apply: Callable[["Draft", Any], Any] | None = None
    among: Callable[["Draft"], bool] | None = None


class Draft(Dice):
    """The dice of a single scene, on the CPU, and what they have decided so far."""

    at_once = False  # both ends talk from the start, as when a recording begins in mid-call
    far_only = False
    near_only = False
    echoless = False  # the near end only, or a headset
    interrupts = False  # the talker says single words, well under the echo
    plain = False  # a good device in a still room, where a network must learn to trust the filter
    played_back = False  # the loudspeaker plays a canceller's result

    delay: Tensor  # from the place "far end" on
    another_echo: Callable[[], Tensor]  # from "echo path" on: the same loudspeaker's, by a new path
    heard: Tensor  # at "gain": the microphone's signal before it

    def __init__(self, dice: Dice, sounds: Sounds, effects: Mapping[str, Effect]) -> None:
        time = dice.time if dice.time.is_cpu else torch.arange(dice.samples) / SAMPLE_RATE
        vars(self).update(vars(dice), count=1, device=time.device, time=time)
        self.sounds, self.effects = sounds, effects

    def happens(self, probability: float) -> bool:
        return self.rng.random() < probability

    def has(self, name: str) -> bool:
        """Draws whether this scene has an effect of the table."""
        effect = self.effects[name]
        return effect.share > 0 and (effect.among is None or effect.among(self)) and self.happens(effect.share)

    def through(self, place: Place, signal: Signal) -> Signal:
        """The signal after those effects of a place that this scene has, in the table's order."""
        for name, effect in self.effects.items():
            if effect.place == place and effect.apply and self.has(name):
                signal = effect.apply(self, signal)
        return signal

    def silence(self) -> Tensor:
        return torch.zeros(1, self.samples)

    def room(self) -> Tensor:
        return self.responses(self.sounds.rooms)

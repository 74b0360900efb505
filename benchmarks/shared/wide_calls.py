"""Calls at 48 kHz from speech at 16 kHz. Above 8 kHz each voice is noise that follows its own sibilants."""

from typing import NamedTuple

import numpy as np
import soxr
import torch
from torch import Tensor

from diffaec.config import SAMPLE_RATE
from diffaec.scenes import Corpus, Dice, effects
from diffaec.scenes.mixing import convolve, delay, normalise, plain_excerpts

RATE, SECONDS, LEVEL = 48000, 12, 0.04
TALK = slice(8 * RATE, SECONDS * RATE)


class WideCall(NamedTuple):
    mic: np.ndarray
    far: np.ndarray
    high_echo: np.ndarray
    high_talker: np.ndarray

    def levels_in(self, out: np.ndarray) -> list[float]:
        """At which a result holds those two in double talk, in dB."""
        parts = self.high_echo[TALK], self.high_talker[TALK]
        return [float(20 * np.log10(max(1e-3, abs(out[TALK] @ part) / (part @ part)))) for part in parts]


def _between(signal: Tensor, low: float, high: float) -> Tensor:
    hertz = torch.linspace(0, RATE / 2, 257)[None]
    return effects.shape(signal, ((low < hertz) & (hertz < high)).float())


def widened(far: Tensor, near: Tensor, room: Tensor, seed: int) -> WideCall:
    """From two voices (1, 12 s) and a room at 16 kHz. The talker joins in for the last 4 s."""
    dice = Dice([seed, 1], 1, SECONDS * RATE)
    echo = normalise(convolve(far, room))
    near = near * (torch.arange(near.shape[-1]) >= 8 * SAMPLE_RATE)
    far, echo, near = (
        torch.from_numpy(soxr.resample(x[0].numpy(), SAMPLE_RATE, RATE))[None] for x in (far, echo, near)
    )
    far_treble, near_treble = (
        effects.soften(effects.envelope(_between(voice, 4000, 7500), 1), 2, dice.samples)
        * normalise(_between(dice.white(), 8500, 15000))
        / 2
        for voice in (far, near)
    )
    late = (dice.uniform(0.02, 0.2) * RATE).round()
    treble_room = dice.white(RATE // 10) * 0.01 * torch.exp(-torch.arange(RATE // 10) / (0.02 * RATE))
    high_echo = delay(far_treble + convolve(far_treble, treble_room), late + RATE * 0.003)
    mic = delay(echo, late) + high_echo + near + near_treble + 1e-3 * dice.white()
    return WideCall(*(LEVEL * signal[0].numpy() for signal in (mic, far + far_treble, high_echo, near_treble)))


def wide_call(corpus: Corpus, seed: int) -> WideCall:
    dice = Dice([seed], 1, SECONDS * SAMPLE_RATE)
    far, near = (normalise(plain_excerpts(dice, corpus.speech, [group])) for group in corpus.speech.pick(dice.rng, 2))
    return widened(
        far, near, effects.bring_closer(dice.responses(corpus.rooms.within(0, 0.8)), torch.tensor(0.25)), seed
    )

"""Calls that a linear filter and a speech mask get wrong by default: each kind at several values."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from diffaec import metrics
from diffaec.config import SAMPLE_RATE
from diffaec.corpora.corpus import Corpus
from diffaec.errors import FileError
from diffaec.scenes import effects, vocal
from diffaec.scenes.mixing import Dice, convolve, delay, normalise, plain_excerpts, rms

SECONDS = 16
LEVEL = 0.05
ALONE, TALK = (7, 11), (11, SECONDS)
LEAST_REMOVED_DB, LEAST_TALKER_DB = 30, -3


class HardCalls(NamedTuple):
    mic: Tensor
    far: Tensor
    near: Tensor
    alone: tuple[float, float] | None = ALONE  # seconds in which only the far end is heard
    talk: tuple[float, float] = TALK  # and in which the talker is judged


def _cut(signal: Tensor, span: tuple[float, float]) -> Tensor:
    return signal[:, int(span[0] * SAMPLE_RATE) : int(span[1] * SAMPLE_RATE)]


class Stage:
    """Talkers, music and rooms for some calls. A loudspeaker shares the microphone's case, so its room is dry."""

    def __init__(self, corpus: Corpus, count: int, seed: int) -> None:
        self.corpus, self.dice = corpus, Dice([3, seed], count, SECONDS * SAMPLE_RATE)
        pairs = zip(*(corpus.speech.pick(self.dice.rng, 2) for _ in range(count)), strict=True)
        self.far, self.near = (normalise(plain_excerpts(self.dice, corpus.speech, group)) for group in pairs)
        self._room = effects.bring_closer(self.dice.responses(corpus.rooms.within(0, 0.8)), self.dice.gain(-15, -9))

    def music(self) -> Tensor:
        """Chords of synthetic voices, if the split has no music."""
        with suppress(FileError):
            if music := self.corpus.music:
                return normalise(plain_excerpts(self.dice, music, music.pick(self.dice.rng, self.dice.count)))
        return normalise(sum(vocal.singing(self.dice) for _ in range(4)) + 0.1 * self.dice.white())

    def during(self, span: tuple[float, float]) -> Tensor:
        return ((self.dice.time - span[0]).minimum(span[1] - self.dice.time) * 100).clamp(0, 1)

    def echo(self, far: Tensor, seconds: float | Tensor = 0.05) -> Tensor:
        samples = (seconds * SAMPLE_RATE + torch.zeros_like(far)).round()
        return normalise(delay(convolve(far, self._room), samples)) * rms(far)

    def calls(self, echo: Tensor, far: Tensor, near: Tensor | None = None) -> HardCalls:
        near = self.near * self.during(TALK) if near is None else near
        return HardCalls(LEVEL * (echo + near + 1e-3 * self.dice.white()), LEVEL * far, LEVEL * near)


def _word_under(stage: Stage, far: Tensor, decibels: float) -> HardCalls:
    talk, echo = (12, 12.4), stage.echo(far)
    loudest = stage.near.unfold(-1, 6400, 800).square().sum(-1).argmax(-1, keepdim=True) * 800
    word = delay(stage.near, 12 * SAMPLE_RATE - loudest) * stage.during(talk)
    word = word * rms(_cut(echo, (11, 13))) / rms(_cut(word, talk)) * 10 ** (-decibels / 20)
    return stage.calls(echo, far, word)._replace(talk=talk)


def word_under_music(stage: Stage, decibels: float) -> HardCalls:
    return _word_under(stage, stage.music(), decibels)


def word_under_speech(stage: Stage, decibels: float) -> HardCalls:
    return _word_under(stage, stage.far, decibels)


def wandering_delay(stage: Stage, samples: float) -> HardCalls:
    return stage.calls(
        effects.fractional_delay(stage.echo(stage.far), samples * (1 + stage.dice.wander(4)) / 2), stage.far
    )


def long_delay(stage: Stage, seconds: float) -> HardCalls:
    return stage.calls(stage.echo(stage.far, seconds), stage.far)


def new_delay_each_reply(stage: Stage, longest: float) -> HardCalls:
    time = stage.dice.time
    far = stage.far * (time % 3 < 2.2)
    return stage.calls(stage.echo(far, stage.dice.uniform(0.02, longest, 6)[:, (time / 3).long()]), far)


def holes_in_the_reference(stage: Stage, share: float) -> HardCalls:
    arrived = stage.dice.uniform(0, 1, 50 * SECONDS) > share
    return stage.calls(stage.echo(stage.far), stage.far * arrived.repeat_interleave(SAMPLE_RATE // 50, -1))


def gating_microphone(stage: Stage, decibels: float) -> HardCalls:
    calls = stage.calls(stage.echo(stage.far), stage.far)
    is_open = effects.envelope(calls.mic, 8) > LEVEL * 10 ** (-decibels / 20)
    gain = effects.soften(is_open.float(), 2, stage.dice.samples)
    return calls._replace(mic=calls.mic * gain, near=calls.near * gain)


def sidetone(stage: Stage, milliseconds: float) -> HardCalls:
    far = 0.5 * delay(stage.near, torch.tensor([[milliseconds * SAMPLE_RATE / 1000]]).expand(len(stage.near), 1))
    return stage.calls(0 * far, far, stage.near)._replace(alone=None, talk=(3, SECONDS))


def held_note(stage: Stage, hertz: float) -> HardCalls:
    """Sung if low, and whistled, with hardly a harmonic, if high."""
    time, far = stage.dice.time, stage.far * stage.during((0, 11))
    phase = 2 * torch.pi * hertz * time + hertz / 200 * torch.sin(2 * torch.pi * stage.dice.uniform(4.5, 6.5) * time)
    note = torch.stack(
        [(0.6 if hertz < 1400 else 0.03) ** k * torch.sin((k + 1) * phase) for k in range(int(7000 // hertz))]
    )
    return stage.calls(stage.echo(far), far, note.sum(0) * stage.during((12, SECONDS)))._replace(talk=(12, SECONDS))


def both_start_at_once(stage: Stage, echo_gain: float) -> HardCalls:
    near = stage.near * stage.during((0, 6))
    return stage.calls(echo_gain * stage.echo(stage.far), stage.far, near)._replace(
        alone=ALONE if echo_gain else None, talk=(0, 1)
    )


KINDS: dict[Callable[[Stage, float], HardCalls], tuple[str, tuple[float, ...]]] = {
    word_under_music: ("dB", (15, 20)),
    word_under_speech: ("dB", (15, 20)),
    wandering_delay: ("samples", (40, 150)),
    long_delay: ("s", (1.3, 2)),
    new_delay_each_reply: ("s at most", (0.15, 0.4)),
    holes_in_the_reference: ("of the packets", (0.05, 0.15)),
    gating_microphone: ("dB under the echo", (6,)),
    sidetone: ("ms", (3, 8, 20)),
    held_note: ("Hz", (300, 1000, 2200)),
    both_start_at_once: ("echo gain", (0, 1)),
}


def hard_cases(corpus: Corpus, count: int) -> Iterator[tuple[str, HardCalls]]:
    cases = [(kind, unit, value) for kind, (unit, values) in KINDS.items() for value in values]
    for seed, (kind, unit, value) in enumerate(cases):
        yield f"{kind.__name__.replace('_', ' ')}: {value:g} {unit}", kind(Stage(corpus, count, seed), value)


def judge(calls: HardCalls, out: Tensor) -> tuple[Tensor, Tensor]:
    """Echo removed, up to 60 dB and NaN where there is none, and the talker's level (calls,)."""
    level = metrics.talker_level(_cut(calls.near, calls.talk), _cut(out, calls.talk))
    if calls.alone is None:
        return torch.full_like(level, torch.nan), level
    return metrics.erle(_cut(calls.mic, calls.alone), _cut(out, calls.alone)).clamp_max(60), level

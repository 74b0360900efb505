"""Calls with one fault each. Every call ends with 10 s of the far end alone, then 6 s of double talk."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from diffaec.config import SAMPLE_RATE
from diffaec.corpora.corpus import Corpus
from diffaec.scenes import effects
from diffaec.scenes.mixing import Dice, convolve, loop, normalise, plain_excerpts, rms

SINGLE_TALK, DOUBLE_TALK = 10 * SAMPLE_RATE, 6 * SAMPLE_RATE
LEVEL = 0.05  # -26 dB full scale
NOISE_DB = -40  # under the echo
T60_RANGE = (0.12, 0.8)


@dataclass(frozen=True)
class Fault:
    name: str
    before: float = 0  # seconds ahead of the last 16; whatever changes does so when they end
    start: str = "echo"  # what fills them: echo, silence, headset or tone
    delay_ms: float = 40
    first_delay_ms: float | None = None
    drops: str = ""  # mic or far: that signal loses a 10 ms frame three times, the last when `before` ends
    ppm: float = 0
    saturation_db: float | None = None  # where the loudspeaker limits, over the far end's RMS
    hard: bool = False
    clip_db: float | None = None  # where the microphone clips, over the echo's RMS
    first_mic_db: float = 0
    mic_db: float = 0
    far_db: float = 0


FAULTS = [
    Fault("no fault"),
    *(Fault(f"delay {ms} ms", delay_ms=ms) for ms in (0, 250, 600, 1000, 2000)),
    *(
        Fault(f"delay jumps from {a} to {b} ms", 6, first_delay_ms=a, delay_ms=b)
        for a, b in ((40, 340), (700, 100), (60, 53))
    ),
    *(
        Fault(f"frames dropped from the {name}", 6, delay_ms=80, drops=key)
        for name, key in (("microphone", "mic"), ("far end", "far"))
    ),
    *(Fault(f"clocks {ppm:+} ppm, 2 min", 120, ppm=ppm) for ppm in (150, -150, 30)),
    *(Fault(f"after 2 min of {start}", 120, start) for start in ("silence", "headset", "tone")),
    Fault("loudspeaker saturates softly", saturation_db=9),
    Fault("loudspeaker clips", saturation_db=9, hard=True),
    Fault("microphone clips", clip_db=12),
    *(Fault(f"microphone gain steps {-db:+} dB", 6, first_mic_db=db) for db in (-12, 12)),
    Fault("microphone 30 dB quieter", mic_db=-30),
    Fault("far end 30 dB quieter", far_db=-30),
    Fault("both 30 dB quieter", mic_db=-30, far_db=-30),
    Fault("echo path loses 25 dB", mic_db=-25),
    Fault("echo path gains 25 dB", far_db=-25),
]


class Calls(NamedTuple):
    mic: Tensor
    far: Tensor
    near: Tensor  # (calls, DOUBLE_TALK); the clean talker of the last 6 s


def _amplitude(decibels: float) -> float:
    return 10 ** (decibels / 20)


def _delay_samples(fault: Fault, time: Tensor) -> Tensor:
    first = fault.delay_ms if fault.first_delay_ms is None else fault.first_delay_ms
    milliseconds = torch.where(time < fault.before, first, fault.delay_ms)
    if fault.drops:  # a microphone that loses a frame gets ahead; a far end that does leaves its echo behind
        dropped = (3 * time / fault.before).floor().clamp_max(3)
        milliseconds = milliseconds + dropped * (-10 if fault.drops == "mic" else 10)
    return (milliseconds * SAMPLE_RATE / 1000).round()


def make_calls(corpus: Corpus, fault: Fault, count: int, seed: int = 0) -> Calls:
    """The last 16 s have the same talkers and rooms whatever the fault, so that only the fault differs."""
    ending = Dice([seed], count, SINGLE_TALK + DOUBLE_TALK)
    speakers = np.array([corpus.speech.pick(ending.rng, 2) for _ in range(count)]).T.tolist()
    far = LEVEL * normalise(plain_excerpts(ending, corpus.speech, speakers[0]))
    near = normalise(plain_excerpts(ending, corpus.speech, speakers[1], DOUBLE_TALK))
    room = ending.responses(corpus.rooms.within(*T60_RANGE))

    lead = int(fault.before * SAMPLE_RATE)
    dice = Dice([seed, 1], count, lead + ending.samples)
    early = dice.time < fault.before
    if lead:
        tone = loop(2**0.5 * torch.sin(2 * torch.pi * 440 * dice.time[:SAMPLE_RATE]).expand(count, -1), lead)
        start = tone if fault.start == "tone" else normalise(plain_excerpts(dice, corpus.speech, speakers[0], lead))
        far = torch.cat([LEVEL * start * (fault.start != "silence"), far], -1)

    sound = far * ~(early & (fault.start == "headset"))
    if fault.saturation_db is not None:
        limit = LEVEL * _amplitude(fault.saturation_db)
        sound = sound.clamp(-limit, limit) if fault.hard else limit * torch.tanh(sound / limit)
    delay = _delay_samples(fault, dice.time).expand(count, -1)
    echo = effects.delay_with_drift(convolve(sound, room), delay, torch.full((count, 1), float(fault.ppm)))
    echo = echo * LEVEL / rms(echo[:, lead:])
    near = near * rms(echo[:, -DOUBLE_TALK:])

    mic = echo + LEVEL * _amplitude(NOISE_DB) * dice.white() * ~(early & (fault.start == "silence"))
    mic[:, -DOUBLE_TALK:] += near
    if fault.clip_db is not None:
        mic = mic.clamp(-LEVEL * _amplitude(fault.clip_db), LEVEL * _amplitude(fault.clip_db))
    mic = mic * torch.where(early, _amplitude(fault.first_mic_db), 1) * _amplitude(fault.mic_db)
    return Calls(mic.clamp(-1, 1), far * _amplitude(fault.far_db), near * _amplitude(fault.mic_db))

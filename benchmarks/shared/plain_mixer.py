"""A second mixer, written from the paper's description alone. It shares no mixing code with `diffaec.scenes`."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy.signal import fftconvolve

from diffaec.audio.excerpts import read_audio
from diffaec.config import SAMPLE_RATE
from diffaec.corpora.corpus import Corpus
from diffaec.scenes.mixing import Scenes

SAMPLES = 16 * SAMPLE_RATE


@dataclass(frozen=True)
class Choices:
    """What the paper leaves open. Each true value is the choice that `PaperScenes` makes."""

    unit_rooms: bool = False  # a response is scaled to unit energy, not used as it is stored
    one_level: bool = False  # the talker and the noise are scaled once, not again after the change
    mid_sentence: bool = False  # speech begins anywhere, not where an utterance does
    ringing: bool = False  # the new room already rings with the far end's past


def _speech(rng: np.random.Generator, files: list[Path], samples: int, mid_sentence: bool) -> np.ndarray:
    place = rng.random() * mid_sentence
    order = np.resize(rng.permutation(len(files)), 1000)
    speech = read_audio(files[order[0]])
    speech = speech[int(place * len(speech)) :]
    for index in order[1:]:
        if len(speech) >= samples:
            break
        speech = np.concatenate([speech, read_audio(files[index])])
    return np.resize(speech, samples)


def _at(signal: np.ndarray, decibels: float, over: np.ndarray) -> np.ndarray:
    return signal * np.sqrt(np.mean(over**2) / np.mean(signal**2)) * 10 ** (decibels / 20)


def mix(corpus: Corpus, seed: int, choices: Choices) -> tuple[Scenes, float]:
    """One scene, and the second at which its path changes. The choices alter no random draw."""
    rng = np.random.default_rng([1024, seed])
    change = int(rng.uniform(7.2, 8.8) * SAMPLE_RATE)
    halves = slice(0, change), slice(change, SAMPLES)
    files = [path for group in corpus.rooms.groups for path in group]
    rooms = [path for path, t60 in zip(files, corpus.rooms.t60, strict=True) if 0.12 <= t60 <= 0.78]
    far, near, echo = np.zeros((3, SAMPLES))
    for half in halves:
        for signal, speaker in zip((far, near), corpus.speech.pick(rng, 2), strict=True):
            signal[half] = _speech(rng, corpus.speech.groups[speaker], len(signal[half]), choices.mid_sentence)
        room = read_audio(rooms[rng.integers(len(rooms))])
        room = room / np.linalg.norm(room) if choices.unit_rooms else room
        start = 0 if choices.ringing else half.start
        echo[half] = fftconvolve(far[start : half.stop], room)[half.start - start : half.stop - start]
    noise = rng.standard_normal(SAMPLES)
    for part in [slice(None)] if choices.one_level else halves:
        near[part] = _at(near[part], rng.uniform(-10, 10), echo[part])
        noise[part] = _at(noise[part], -rng.uniform(30, 35), echo[part])
    signals = near + echo + noise, far, near, echo, noise
    return Scenes(*(torch.tensor(signal, dtype=torch.float32)[None] for signal in signals)), change / SAMPLE_RATE

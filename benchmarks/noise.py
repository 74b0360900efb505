"""The two results: how much noise leaves the speech, and how much of the room stays in the echo-only result."""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks.faults import apply
from benchmarks.shared.fault_cases import LEVEL, T60_RANGE
from benchmarks.shared.peers import System, systems, unprocessed
from benchmarks.shared.real_calls import read_calls
from benchmarks.shared.report import positive, print_table
from diffaec import layout, metrics
from diffaec.config import SAMPLE_RATE
from diffaec.corpora.calls import FAR_END_ONLY
from diffaec.corpora.corpus import CleanSpeech, Corpus, Folders, Recordings
from diffaec.live.choice import open_engine
from diffaec.scenes import effects
from diffaec.scenes.mixing import Dice, convolve, delay, normalise, plain_excerpts

TABLES = ("speech", "room", "probability")
SECONDS, SETTLED = 12, slice(4 * SAMPLE_RATE, None)
TALKING_DB = -15  # a block's power over the talker's mean, from which the talker is plainly speaking


class Sounds:
    """Signals (calls, time) of unit power."""

    def __init__(self, corpus: Corpus, count: int) -> None:
        if not (corpus.noise and corpus.music):
            raise ValueError("this benchmark needs the folders noise and music")
        self.dice, speech = Dice([8], count, SECONDS * SAMPLE_RATE), CleanSpeech(corpus.speech)
        self.talker, self.far, self.noise, self.music = map(self._from, (speech, speech, corpus.noise, corpus.music))
        room = effects.bring_closer(self.dice.responses(corpus.rooms.within(*T60_RANGE)), self.dice.gain(-15, -9))
        self.echo = normalise(delay(convolve(self.far, room), self.dice.uniform(0.02, 0.15) * SAMPLE_RATE))
        self.hiss = 1e-3 * self.dice.white()

    def _from(self, recordings: Recordings) -> Tensor:
        groups = recordings.pick_by_length(self.dice.rng, self.dice.count)
        return normalise(plain_excerpts(self.dice, recordings, groups))

    def distant_talker(self) -> tuple[Tensor, Tensor]:
        """One who begins late, with 8 dB more reverberation than direct sound; and pink noise that is as loud."""
        said = self.talker * (self.dice.time > SETTLED.start / SAMPLE_RATE)
        heard = effects.reverberate(self.dice, said, torch.tensor(0.6), torch.tensor(2.5))
        pink = self.dice.noise(torch.linspace(0, SAMPLE_RATE / 2, 1025).clamp_min(60).rsqrt()[None], 1 << 18)
        return heard / heard[:, SETTLED].std(-1, keepdim=True), pink


class Inside(NamedTuple):
    error: Tensor
    echo_only: Tensor
    speech_probability: Tensor  # (calls, blocks)


def look_inside(model: str, mic: Tensor, far: Tensor) -> Inside:
    """The signals are aligned with `mic`, less its last block or two."""
    engine = open_engine(model)
    engine.set(engine.cold(len(mic)))
    arrays, found = (layout.ERROR, layout.ECHO_ONLY, layout.SPEECH_PROBABILITY), []
    for blocks in zip(*(signal.unfold(-1, engine.block, engine.block).unbind(1) for signal in (mic, far)), strict=True):
        engine.advance(*(block.numpy() for block in blocks))
        found.append([engine.peek(array.name).copy() for array in arrays])
    error, echo_only, probability = (torch.from_numpy(np.concatenate(each, -1)) for each in zip(*found, strict=True))
    return Inside(error[:, : -engine.block], echo_only[:, engine.block :], probability)


def _snr(wanted: Tensor, out: Tensor, part: slice = slice(None)) -> Tensor:
    wanted = wanted[:, : out.shape[-1]]
    return metrics.erle(wanted[:, part], (out - wanted)[:, part]).clamp_max(60)


def _speech(sounds: Sounds, contestants: dict[str, System]) -> None:
    talker, silence = LEVEL * sounds.talker, torch.zeros_like(sounds.talker)
    noisy = talker + LEVEL * sounds.noise * 10 ** (-torch.linspace(0, 15, len(talker))[:, None] / 20)
    distant, pink = (0.1 * LEVEL * signal for signal in sounds.distant_talker())
    rows = []
    for name, system in contestants.items():
        out, clean, afar = (apply(system, mic, silence) for mic in (noisy, talker, distant + pink))
        level = metrics.talker_level(distant[:, SETTLED], afar[:, SETTLED])
        pesqs = (f"{metrics.pesq(talker, each).nan_to_num(1.0).mean():.2f}" for each in (out, clean))
        rows.append([name, f"{_snr(talker, out).mean():.1f}", *pesqs, f"{level.mean():.1f}", f"{level.min():.1f}"])
    header = ["SNR in noise, dB", "PESQ in noise", "PESQ of a clean talker", "a distant talker's level, dB", "worst"]
    print_table([f"{len(talker)} calls", *header], rows)


def _room(sounds: Sounds, model: str) -> Iterator[list[str]]:
    def row(name: str, figures: Tensor, linear: Tensor | None = None) -> list[str]:
        return [name, f"{figures.mean():.1f}", f"{figures.min():.1f}", "" if linear is None else f"{linear.mean():.1f}"]

    far, echo = LEVEL * sounds.far, LEVEL * (sounds.echo + sounds.hiss)
    for name, room in (("music", LEVEL * sounds.music), ("noise", LEVEL * sounds.noise)):
        yield row(f"SNR of {name}, with nothing playing", _snr(room, look_inside(model, room, 0 * far).echo_only))
        error, echo_only, _ = look_inside(model, room + echo, far)
        yield row(f"SNR of {name}, under an equally loud echo", *(_snr(room, x, SETTLED) for x in (echo_only, error)))
    error, echo_only, _ = look_inside(model, echo, far)
    heard = echo[:, : error.shape[-1]][:, SETTLED]
    yield row("echo removed in a quiet room", *(metrics.erle(heard, x[:, SETTLED]) for x in (echo_only, error)))


def _probability(sounds: Sounds, model: str, data: Path, splits: Sequence[str]) -> Iterator[list[str]]:
    def row(name: str, calls: Sequence[Tensor]) -> list[str]:
        shares = torch.tensor([(call > 0.5).float().mean() for call in calls])
        return [name, *(f"{100 * share:.1f}" for share in (shares.mean(), shares.min(), shares.max()))]

    def said(mic: Tensor, far: Tensor) -> Tensor:
        return look_inside(model, mic, far).speech_probability

    real = [call for split in splits for call in read_calls(data, split) if call.scenario == FAR_END_ONLY]
    pairs = ((torch.from_numpy(signal)[None] for signal in (call.mic, call.far)) for call in real)
    yield row(f"{len(real)} real calls with the far end alone", [said(*pair)[0] for pair in pairs])
    far, echo = LEVEL * sounds.far, LEVEL * (sounds.echo + sounds.hiss)
    yield row("simulated echo", list(said(echo, far)))
    yield row("noise", list(said(LEVEL * sounds.noise, 0 * far)))
    yield row("music", list(said(LEVEL * sounds.music, 0 * far)))
    found = said(LEVEL * (sounds.talker + 0.3 * sounds.noise) + echo, far)
    talks = sounds.talker.unflatten(-1, (found.shape[-1], -1)).square().mean(-1) > 10 ** (TALKING_DB / 10)
    yield row("a talker's own blocks, in echo and noise", [x[own] for x, own in zip(found, talks, strict=True)])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", nargs="+", default=["default"], metavar="NAME_OR_PATH", help="the last needs two")
    parser.add_argument("--calls", type=positive, default=32)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    parser.set_defaults(split="valid")


def run(options: argparse.Namespace) -> None:
    sounds, model = Sounds(Corpus(Folders.under(options.data), options.split), options.calls), options.model[-1]
    if "speech" in options.tables:
        _speech(sounds, {"microphone": unprocessed} | systems(options.model, False, options.device))
    if {"room", "probability"} & set(options.tables) and layout.ECHO_ONLY.name not in open_engine(model).cold(1):
        raise ValueError(f"{model} has only one result, and so only the table `speech`")
    if "room" in options.tables:
        print_table(["the echo-only result, dB", "mean", "worst", "the linear filter's mean"], _room(sounds, model))
    if "probability" in options.tables:
        splits = [split for split in (options.split, "hard") if (options.data / "real" / split).is_dir()]
        rows = _probability(sounds, model, options.data, splits)
        print_table(["blocks with a speech probability over 0.5, %", "mean", "lowest call", "highest call"], rows)

"""What adapting to a device buys: one whose case rattles, which none of the training scenes does."""

import argparse
import tempfile
from pathlib import Path

import soundfile
import torch
from torch import Tensor

from benchmarks.shared.peers import systems
from benchmarks.shared.report import positive, print_table
from diffaec import cli, metrics
from diffaec.config import SAMPLE_RATE
from diffaec.corpora.corpus import Corpus, Folders, with_clean_speech
from diffaec.scenes import effects
from diffaec.scenes.mixing import Dice, convolve, delay, normalise, plain_excerpts

SECONDS, LEVEL = 12, 0.04


def rattling_device(corpus: Corpus, dice: Dice) -> tuple[Tensor, Tensor]:
    """The far end and what the microphone records of it. Loud syllables set off a buzz that rings on."""
    far = normalise(plain_excerpts(dice, corpus.speech, corpus.speech.pick(dice.rng, dice.count)))
    shaken = effects.soften((effects.envelope(far, 15) - 0.8).relu(), 6, dice.samples)
    phase = 2 * torch.pi * (190 * dice.time + 2 * dice.wander(2))
    buzz = sum(torch.sin(k * phase) / k**0.5 for k in range(2, 14))
    room = effects.bring_closer(dice.responses(corpus.rooms.within(0.1, 0.5)), dice.gain(-14, -8))
    echo = delay(convolve(far + 0.4 * shaken * buzz, room), dice.uniform(0.03, 0.08) * SAMPLE_RATE)
    return LEVEL * far, LEVEL * (normalise(echo) + 0.005 * dice.white())


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("runs/adapt"), metavar="DIR")
    parser.add_argument("--steps", type=positive, default=100)
    parser.add_argument("--calls", type=positive, default=20, help="recorded on the device")


def run(options: argparse.Namespace) -> None:
    folders = Folders.under(options.data)
    with tempfile.TemporaryDirectory() as folder:
        recorded = rattling_device(Corpus(folders, "train"), Dice([0], options.calls, SECONDS * SAMPLE_RATE))
        for role, signals in zip(("far", "mic"), recorded, strict=True):
            for index, signal in enumerate(signals):
                soundfile.write(Path(folder) / f"{index}_{role}.wav", signal.numpy(), SAMPLE_RATE)
        command = ["train", "adapt", "--calls", folder, "--speech", folders.speech, "--out", options.out]
        if cli.main(list(map(str, [*command, "--steps", options.steps, "--device", options.device]))):
            raise ValueError("training failed")

    corpus, dice, half = (
        with_clean_speech(Corpus(folders, options.split)),
        Dice([1], 12, SECONDS * SAMPLE_RATE),
        SECONDS * SAMPLE_RATE // 2,
    )
    far, mic = rattling_device(corpus, dice)
    near = LEVEL * normalise(plain_excerpts(dice, corpus.speech, corpus.speech.pick(dice.rng, dice.count), half))
    mic[:, half:] += near
    rows = []
    for name, system in systems(["default", str(options.out / "model.safetensors")], False, options.device).items():
        out = torch.from_numpy(system(mic.numpy(), far.numpy()))
        removed = metrics.erle(mic[:, half // 2 : half], out[:, half // 2 : half]).clamp_max(60)
        pesq, level = metrics.pesq(near, out[:, half:]).nanmean(), metrics.talker_level(near, out[:, half:]).mean()
        rows.append([name if name == "default" else "adapted", f"{removed.mean():.1f}", f"{pesq:.2f}", f"{level:.1f}"])
    print_table(["unseen speakers and rooms", "echo removed, dB", "double-talk PESQ", "talker's level, dB"], rows)

"""A long meeting at 48 kHz, as two recorders would save it: started apart, with gaps in the loopback, and drift."""

import argparse
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr
import torch
from scipy.signal import oaconvolve

from benchmarks.shared.processes import measure_cancel
from benchmarks.shared.report import positive, print_table
from benchmarks.shared.speed_live import fastest_aec3
from diffaec import metrics
from diffaec.config import SAMPLE_RATE
from diffaec.corpora.corpus import Corpus, Folders
from diffaec.scenes.effects import bring_closer

RATE = 48000
DRIFT = 180e-6
EARLY_SECONDS = 95  # by which the microphone's recorder started first


class Turn(NamedTuple):
    start: int  # in the microphone's file
    stop: int
    who: str  # far, near or both
    said: tuple[int, int]  # the seed and the speaker, from which the talker can be drawn again


def _voice(corpus: Corpus, seed: int, speaker: int, samples: int) -> np.ndarray:
    voice = corpus.speech.excerpt(np.random.default_rng(seed), speaker, samples)
    return 0.04 * voice / voice.std()


def write_meeting(corpus: Corpus, minutes: int, mic_path: Path, far_path: Path) -> tuple[list[Turn], int, float]:
    """Returns the turns, the number of gaps, and the processor time that AEC3 takes for the same audio at 16 kHz."""
    rng, aec3, turns, gaps, aec3_seconds, done = np.random.default_rng(0), fastest_aec3(), list[Turn](), 0, 0.0, 0
    room = bring_closer(torch.from_numpy(corpus.rooms.within(0.2, 0.6)[0]), torch.tensor(0.25)).numpy()
    room, ringing = np.pad(room / np.linalg.norm(room), (640, 0)), np.zeros(0, np.float32)
    clocks = [soxr.ResampleStream(SAMPLE_RATE, RATE * (1 + drift), 1) for drift in (0, -DRIFT)]
    with soundfile.SoundFile(mic_path, "w", RATE, 1) as mics, soundfile.SoundFile(far_path, "w", RATE, 1) as fars:
        while done < 60 * minutes * SAMPLE_RATE:
            before = turns[-1].who if turns else None
            who = "near" if before is None else "far" if before == "near" else str(rng.choice(["far", "near", "both"]))
            samples = 160 * int(
                100
                * (
                    EARLY_SECONDS
                    if before is None
                    else rng.uniform(*{"far": (3, 30), "near": (2, 60), "both": (2, 6)}[who])
                )
            )
            seeds, speakers = rng.integers(1 << 30, size=2).tolist(), corpus.speech.pick(rng, 2)
            far, near = (_voice(corpus, *pair, samples) for pair in zip(seeds, speakers, strict=True))
            far, near = far * (who != "near"), near * (who != "far")
            echo = oaconvolve(far, room)
            echo[: len(ringing)] += ringing
            mic, ringing = (
                (echo[:samples] + near + 2e-4 * rng.standard_normal(samples)).astype(np.float32),
                echo[samples:],
            )
            mics.write(clocks[0].resample_chunk(mic))
            if who != "near":  # the loopback writes nothing while nothing plays
                fars.write(clocks[1].resample_chunk(far))
                gaps += before == "near" and len(turns) > 1
            began = time.process_time()
            aec3(mic, far)
            aec3_seconds += time.process_time() - began
            turns.append(Turn(3 * done, 3 * (done + samples), who, (seeds[1], speakers[1])))
            done += samples
    return turns, gaps, aec3_seconds


def _judge(corpus: Corpus, turns: list[Turn], mic: Path, out: Path) -> tuple[np.ndarray, np.ndarray]:
    """The echo removed in each minute that has the far end alone, and the talker's level in each turn of both."""
    energies, levels = np.zeros((2, turns[-1].stop // (60 * RATE) + 1)), []
    for turn in turns:
        if turn.who == "near":
            continue
        heard, left = (
            soundfile.read(path, start=turn.start, stop=turn.stop, dtype="float32")[0] for path in (mic, out)
        )
        if turn.who == "far":
            minutes = np.arange(turn.start, turn.start + len(heard)) // (60 * RATE)
            energies += [np.bincount(minutes, signal**2, energies.shape[1]) for signal in (heard, left)]
        elif len(left) == turn.stop - turn.start:
            pair = _voice(corpus, *turn.said, len(left) // 3), soxr.resample(left, RATE, SAMPLE_RATE)
            levels.append(metrics.talker_level(*map(torch.from_numpy, pair)).item())
    heard, left = energies[:, energies[0] > 0.01 * energies[0].max()]
    return np.minimum(60, 10 * np.log10(heard / (left + 1e-20))), np.array(levels or [np.nan])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--minutes", type=positive, nargs="+", default=[10, 120])


def run(options: argparse.Namespace) -> None:
    corpus, rows = Corpus(Folders.under(options.data), options.split), []
    for minutes in options.minutes:
        with tempfile.TemporaryDirectory() as folder:
            mic, far, out = (Path(folder) / f"{name}.wav" for name in ("mic", "far", "out"))
            turns, gaps, aec3_seconds = write_meeting(corpus, minutes, mic, far)
            report, seconds, megabytes = measure_cancel(mic, far, out)
            removed, levels = _judge(corpus, turns, mic, out)
        print(f"{minutes} min, dB removed in each minute:", " ".join(f"{value:.0f}" for value in removed))
        found = [f"{len(report['gaps'])} of {gaps}", f"{report['drift_ppm'] or 0:.0f} of {1e6 * DRIFT:.0f}"]
        quality = [
            f"{x:.{digits}f}" for each, digits in ((removed, 0), (levels, 1)) for x in (np.median(each), each.min())
        ]
        rows.append([str(minutes), *found, *quality, f"{seconds / aec3_seconds:.1f}", f"{megabytes:.0f}"])
    quality = ["echo removed, dB", "worst minute", "talker's level, dB", "worst turn"]
    print_table(["minutes", "gaps found", "drift, ppm", *quality, "time over AEC3", "peak MB"], rows)

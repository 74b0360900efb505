"""A tiny data folder that needs no download: the demo's synthetic voice, and rooms of decaying noise."""

from pathlib import Path

import numpy as np
import soundfile
import soxr

from diffaec.audio.excerpts import read_audio
from diffaec.config import SAMPLE_RATE

SPEEDS = {"train": (0.6, 0.7, 0.8, 0.9, 1.0, 1.15), "valid": (0.65, 0.75, 0.85, 1.1)}
# Small enough to show a falling loss within a minute or two on a CPU. `--set` overrides them.
FOR_THE_DEMO = [
    "steps=60",
    "batch=6",
    "workers=0",
    "scene_chunks=6",
    "warmup_steps=5",
    "valid_scenes=6",
    "valid_every=15",
    "fuse=false",
]


def write_demo_corpus(folder: Path) -> Path:
    """Each speed of the voice stands for a speaker. It shows that training works, and trains nothing of use."""
    voice, rng = read_audio(Path(__file__).parents[1] / "demo_call" / "far.flac"), np.random.default_rng(0)
    for split, sentence in (
        ("train", voice[: 6 * SAMPLE_RATE]),
        ("valid", voice[6 * SAMPLE_RATE : 21 * SAMPLE_RATE // 2]),
    ):
        for speed in SPEEDS[split]:
            room = rng.standard_normal(SAMPLE_RATE // 2) * 10 ** (
                -3 * np.arange(SAMPLE_RATE // 2) / (rng.uniform(0.15, 0.4) * SAMPLE_RATE)
            )
            room[0] = 12
            for kind, signal in (("speech", soxr.resample(sentence, speed, 1)), ("rir", room / 15)):
                (folder / kind / split).mkdir(parents=True, exist_ok=True)
                soundfile.write(folder / kind / split / f"{speed}.wav", signal, SAMPLE_RATE)
    return folder

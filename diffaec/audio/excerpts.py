"""Parts of files at one rate, for training and scoring."""

from pathlib import Path

import numpy as np
import soxr

from diffaec.audio.tracks import Track
from diffaec.config import SAMPLE_RATE

DATA_RATES = (1000, 768_000)  # room responses come at higher rates than calls do


def _first_channel(path: Path) -> Track:
    return Track.open(path, [0], rates=DATA_RATES, most_channels=1024)


def rate_of(path: Path) -> int:
    return _first_channel(path).rate


def check_audio(path: Path) -> float:
    """About the file's seconds. It finds foreign and truncated files, and bad floats, and decodes little else."""
    track = _first_channel(path)
    if track.subtype in ("FLOAT", "DOUBLE") or not track.expected_frames:
        return sum(map(len, track.chunks())) / track.rate
    if track.declared_frames:
        track.read(max(0, track.declared_frames - 16))
    return track.expected_frames / track.rate


def read_audio(path: Path, start: int = 0, count: int | None = None, rate: int = SAMPLE_RATE) -> np.ndarray:
    """The first channel at `rate`; or about `count` of those samples, from `start`."""
    track = _first_channel(path)
    frames = None if count is None else -(-count * track.rate // rate)
    samples = track.read(round(start * track.rate / rate), frames)[:, 0]
    return samples if track.rate == rate else soxr.resample(samples, track.rate, rate)

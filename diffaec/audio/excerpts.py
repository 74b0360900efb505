"""Parts of files at one rate, for training and scoring.

The audio libraries are imported on first use, so that training on tensors needs none.
"""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from diffaec.config import SAMPLE_RATE

if TYPE_CHECKING:
    from diffaec.audio.tracks import Track

DATA_RATES = (1000, 768_000)  # room responses come at higher rates than calls do
TRUE_STEREO = 0.003  # the share of a far end's energy outside its best mix, above which it has two channels


def _open(path: Path, channels: list[int] | None = None) -> "Track":
    from diffaec.audio.tracks import Track

    return Track.open(path, channels, rates=DATA_RATES, most_channels=1024)


def rate_of(path: Path) -> int:
    return _open(path, [0]).rate


def check_audio(path: Path) -> float:
    """About the file's seconds. It finds foreign and truncated files, and bad floats, and decodes little else."""
    track = _open(path, [0])
    if track.subtype in ("FLOAT", "DOUBLE") or not track.expected_frames:
        return sum(map(len, track.chunks())) / track.rate
    if track.declared_frames:
        track.read(max(0, track.declared_frames - 16))
    return track.expected_frames / track.rate


def _read(track: "Track", start: int, count: int | None, rate: int) -> np.ndarray:
    import soxr

    frames = None if count is None else -(-count * track.rate // rate)
    samples = track.read(round(start * track.rate / rate), frames)
    return samples if track.rate == rate else soxr.resample(samples, track.rate, rate)


def read_audio(path: Path, start: int = 0, count: int | None = None, rate: int = SAMPLE_RATE) -> np.ndarray:
    """The first channel at `rate`; or about `count` of those samples, from `start`."""
    return _read(_open(path, [0]), start, count, rate)[:, 0]


def read_mixes(path: Path, start: int = 0, count: int | None = None, rate: int = SAMPLE_RATE) -> np.ndarray:
    """Likewise a far end (mixes, time), as `cancel` takes it.

    The first is the mix of the channels with the most energy. If they carry different sounds, a second has the most
    of what the first leaves out.
    """
    samples = _read(_open(path), start, count, rate)
    if samples.shape[1] == 1 or len(samples) < 2:
        return samples.T[:1]
    energies, weights = np.linalg.eigh(np.cov(samples.T))
    weights = weights.T[::-1][: 1 + (energies[:-1].sum() > TRUE_STEREO * energies.sum())]
    signs = np.sign(np.take_along_axis(weights, np.abs(weights).argmax(-1, keepdims=True), -1))
    return (signs * weights / np.abs(weights).sum(-1, keepdims=True)).astype(np.float32) @ samples.T

"""From a track's chunks to what the canceller takes: 16 kHz, no DC offset, any number of samples at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import soxr

from diffaec.config import SAMPLE_RATE
from diffaec.recordings.tracks import Track

NEGLIGIBLE_DC = 1e-4  # taking out less would only turn digital silence into a constant


def resampled(chunks: Iterable[np.ndarray], rate: int, new_rate: int, channels: int) -> Iterator[np.ndarray]:
    """Chunks (frames, channels) at another rate, with no delay."""
    if rate == new_rate:
        yield from chunks
        return
    resampler = soxr.ResampleStream(rate, new_rate, channels)
    for chunk in chunks:
        yield resampler.resample_chunk(np.ascontiguousarray(chunk, np.float32))
    yield resampler.resample_chunk(np.zeros((0, channels), np.float32), last=True)


class Tap:
    """Reads exact lengths from chunks (frames, channels), with silence before `start` and after their end."""

    def __init__(self, chunks: Iterable[np.ndarray], channels: int, start: int = 0) -> None:
        """The chunks begin at sample `start`; if that is negative, so many of their samples are skipped."""
        self._chunks = iter(chunks)
        self._held = np.zeros((max(0, start), channels), np.float32)
        if start < 0:
            self.read(-start)

    def read(self, frames: int) -> np.ndarray:
        pieces, have = [self._held], len(self._held)
        while have < frames:
            chunk = next(self._chunks, None)
            pieces.append(np.zeros((frames - have, self._held.shape[1]), np.float32) if chunk is None else chunk)
            have += len(pieces[-1])
        joined = np.concatenate(pieces) if len(pieces) > 1 else self._held
        self._held = joined[frames:]
        return joined[:frames]


@dataclass(frozen=True)
class Recording:
    """A track that has been read through once, so that a bad sample is found before any work is done."""

    track: Track
    frames: int
    dc: np.ndarray  # (channels,)
    covariance: np.ndarray  # (channels, channels)

    @classmethod
    def survey(cls, track: Track) -> "Recording":
        count = len(track.channels)
        frames, total, products = 0, np.zeros(count), np.zeros((count, count))
        for chunk in track.chunks():
            wide = chunk.astype(np.float64)
            frames, total, products = frames + len(chunk), total + wide.sum(0), products + wide.T @ wide
        mean = total / frames
        dc = np.where(np.abs(mean) > NEGLIGIBLE_DC, mean, 0).astype(np.float32)
        return cls(track, frames, dc, products / frames - np.outer(mean, mean))

    @property
    def seconds(self) -> float:
        return self.frames / self.track.rate

    @property
    def power(self) -> float:
        return float(self.covariance.diagonal().max())

    def chunks(self) -> Iterator[np.ndarray]:
        """At the file's own rate."""
        return (chunk - self.dc for chunk in self.track.chunks())

    def channels(self) -> Tap:
        count = len(self.dc)
        return Tap(resampled(self.chunks(), self.track.rate, SAMPLE_RATE, count), count)

    def mono(self, start: int = 0) -> Tap:
        """The mix of channels with the most energy. Their plain mean would lose any that are in antiphase."""
        weights = np.linalg.eigh(self.covariance)[1][:, -1:]
        weights = (weights / np.abs(weights).sum() * np.sign(weights[np.abs(weights).argmax()])).astype(np.float32)
        mixed = (chunk @ weights for chunk in self.chunks())
        return Tap(resampled(mixed, self.track.rate, SAMPLE_RATE, 1), 1, start)

    @property
    def share_outside_mono(self) -> float:
        """The part of the energy that `mono` leaves out."""
        energies = np.linalg.eigvalsh(self.covariance)
        return float(energies[:-1].sum() / (energies.sum() + 1e-20))

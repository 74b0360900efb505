"""From a track's chunks to what the canceller takes: 16 kHz, no DC offset, any number of samples at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import soxr

from diffaec.audio.tracks import Track
from diffaec.config import SAMPLE_RATE
from diffaec.recordings.spool import Reader, Spool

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
    """Reads exact lengths from chunks (frames, channels), with silence after their end."""

    def __init__(self, chunks: Iterable[np.ndarray], channels: int) -> None:
        self._chunks = iter(chunks)
        self._held = np.zeros((0, channels), np.float32)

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
    spool: Spool | None = None  # its samples at 16 kHz

    @classmethod
    def survey(cls, track: Track, spool: Spool | None = None) -> "Recording":
        count = len(track.channels)
        products = np.zeros((count + 1, count + 1))  # of the channels and a constant 1

        def counted() -> Iterator[np.ndarray]:
            for chunk in track.chunks():
                wide = np.ones((count + 1, len(chunk)))
                wide[:count] = chunk.T
                products[...] += wide @ wide.T
                yield chunk

        for chunk in resampled(counted(), track.rate, SAMPLE_RATE if spool else track.rate, count):
            if spool:
                spool.append(chunk)
        frames = int(products[-1, -1])
        mean = products[-1, :-1] / frames
        dc = np.where(np.abs(mean) > NEGLIGIBLE_DC, mean, 0).astype(np.float32)
        return cls(track, frames, dc, products[:-1, :-1] / frames - np.outer(mean, mean), spool)

    @property
    def samples(self) -> int:
        """At 16 kHz."""
        return -(-self.frames * SAMPLE_RATE // self.track.rate)

    @property
    def seconds(self) -> float:
        return self.frames / self.track.rate

    @property
    def power(self) -> float:
        return float(self.covariance.diagonal().max())

    def chunks(self) -> Iterator[np.ndarray]:
        """At the file's own rate."""
        return (chunk - self.dc for chunk in self.track.chunks())

    def channels(self, keep_dc: bool = False) -> Reader:
        """Reads (count, channels) at 16 kHz."""

        def read(start: int, count: int) -> np.ndarray:
            assert self.spool is not None
            samples = self.spool.read(start, count)
            if self.dc.any() and not keep_dc:
                samples[max(0, -start) : max(0, self.spool.frames - start)] -= self.dc
            return samples

        return read

    def mono(self, keep_dc: bool = False, rank: int = 1) -> Reader:
        """Reads (count,) of the mix with the most energy. The plain mean would lose channels in antiphase.

        With a `rank` of 2, it is the mix with the most of what that one leaves out.
        """
        weights, read = np.linalg.eigh(self.covariance)[1][:, -rank], self.channels(keep_dc)
        weights = (weights / np.abs(weights).sum() * np.sign(weights[np.abs(weights).argmax()])).astype(np.float32)
        return lambda start, count: read(start, count) @ weights if len(weights) > 1 else read(start, count)[:, 0]

    def share_outside(self, mixes: int) -> float:
        """The part of the energy that the first so many mixes of `mono` leave out."""
        energies = np.linalg.eigvalsh(self.covariance)
        return float(energies[:-mixes].sum() / (energies.sum() + 1e-20))

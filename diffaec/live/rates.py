"""A stream at another rate than 16 kHz, with a fixed latency.

soxr answers in bursts, and its state cannot be saved. Here each part is a finite filter whose whole state is the
last samples that it was given.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import as_strided

from diffaec.config import SAMPLE_RATE

HALF_WIDTH = 24  # of the resampling filter, in samples of the lower rate
CUTOFF = 0.455  # as a share of that rate
TOP_SPAN = 128  # samples at 16 kHz over which the upper band's gain is measured


class History:
    def __init__(self, *shape: int) -> None:
        self.values = np.zeros(shape, np.float32)

    def ahead_of(self, chunk: np.ndarray) -> np.ndarray:
        """The remembered samples, then `chunk` (..., time); whose end is remembered in their place."""
        joined = np.concatenate([self.values, chunk], -1, dtype=np.float32)
        self.values = joined[..., chunk.shape[-1] :]
        return joined

    def delay(self, chunk: np.ndarray) -> np.ndarray:
        return self.ahead_of(chunk)[..., : chunk.shape[-1]]


class Resampler:
    """A windowed sinc. Output n is the input at the time n / new_rate - delay."""

    def __init__(self, rate: int, new_rate: int, delay: float) -> None:
        self._up, self._down = (value // math.gcd(rate, new_rate) for value in (new_rate, rate))
        lower = min(rate, new_rate)
        self.taps = math.ceil((delay + HALF_WIDTH / lower) * rate) + 1
        fraction = np.arange(self._up)[:, None] * self._down % self._up / self._up
        distance = ((fraction + np.arange(self.taps)[::-1]) / rate - delay) * lower
        window = np.i0(7 * np.sqrt(np.maximum(0, 1 - (distance / HALF_WIDTH) ** 2))) - 1
        kernels = np.sinc(2 * CUTOFF * distance) * window
        self._kernels = (kernels / kernels.sum(-1, keepdims=True)).astype(np.float32)

    def __call__(self, joined: np.ndarray, taken: int, outputs: range) -> np.ndarray:
        """The `outputs`, from `taps` samples of history and a chunk that begins at sample `taken` of the input."""
        numbers = np.arange(outputs.start, outputs.stop)
        shape, strides = (*joined.shape[:-1], joined.shape[-1] - self.taps + 1, self.taps), joined.strides
        windows = as_strided(joined, shape, strides + strides[-1:])[
            ..., numbers * self._down // self._up + 1 - taken, :
        ]
        return np.einsum("...nk,nk->...n", windows, self._kernels[numbers % self._up])


def top_gain(near: np.ndarray, mic: np.ndarray) -> np.ndarray:
    """What the canceller left of the top of its band, which the band above 8 kHz then follows.

    `near` and `mic` (..., TOP_SPAN + time) are aligned, and each gain (..., time) is over the span up to there.
    """
    order = 6  # of a difference, which weighs 3 kHz some 30 dB less than 7 kHz
    sums = np.square(np.diff(np.stack([near, mic]), order), dtype=np.float64).cumsum(-1)
    left, whole = (sums[..., TOP_SPAN - order :] - sums[..., : order - TOP_SPAN]).clip(0)
    return np.sqrt(left / (whole + 1e-12)).clip(0, 1).astype(np.float32)


def latency_at(rate: int, inner_latency: int) -> int:
    """In samples of `rate`, of a canceller that is `inner_latency` late at 16 kHz."""
    if rate == SAMPLE_RATE:
        return inner_latency
    return math.ceil((2 * HALF_WIDTH / min(rate, SAMPLE_RATE) + inner_latency / SAMPLE_RATE) * rate)


class AtRate:
    """Runs `process`, which works at 16 kHz, on chunks (calls, time) at `rate`."""

    def __init__(self, process: Callable[..., np.ndarray], inner_latency: int, rate: int, calls: int) -> None:
        self._process, self._rate = process, rate
        latency, delay = latency_at(rate, inner_latency), HALF_WIDTH / min(rate, SAMPLE_RATE)
        self._down = Resampler(rate, SAMPLE_RATE, delay)
        self._up = Resampler(SAMPLE_RATE, rate, latency / rate - inner_latency / SAMPLE_RATE - delay)
        self.taken = 0
        self.histories = {"down": History(2, calls, self._down.taps), "up": History(2, calls, self._up.taps)}
        if rate > SAMPLE_RATE:
            self.histories |= {
                "lower_band": History(calls, inner_latency),
                "top": History(2, calls, TOP_SPAN),
                "whole": History(calls, latency),
            }

    def process(self, mic: np.ndarray, far: np.ndarray) -> np.ndarray:
        if mic.shape[-1] > self._rate // 4:  # the filters' windows take a hundred times a chunk's memory
            pieces = (np.array_split(signal, 2, -1) for signal in (mic, far))
            return np.concatenate(list(map(self.process, *pieces)), -1)
        histories, outer = self.histories, range(self.taken, self.taken + mic.shape[-1])
        inner = range(*(-(-count * SAMPLE_RATE // self._rate) for count in (outer.start, outer.stop)))
        low_mic, low_far = self._down(histories["down"].ahead_of(np.stack([mic, far])), outer.start, inner)
        near = self._process(low_mic, low_far)
        gain = np.zeros_like(near)
        if "top" in histories:
            low_mic = histories["lower_band"].delay(low_mic)
            gain = top_gain(*histories["top"].ahead_of(np.stack([near, low_mic])))
        # The gain applies to the whole microphone, so it is taken off the lower band first.
        rest, gain = self._up(histories["up"].ahead_of(np.stack([near - gain * low_mic, gain])), inner.start, outer)
        self.taken = outer.stop % self._rate
        return rest + gain * histories["whole"].delay(mic) if "top" in histories else rest

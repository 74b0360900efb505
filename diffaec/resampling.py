"""The finite filter that takes streams and modules alike to 16 kHz and back."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from diffaec.config import SAMPLE_RATE

HALF_WIDTH = 24  # of a resampling filter, in samples of the lower rate
CUTOFF = 0.455  # of the resampling filter, as a share of the lower rate
KAISER = 7.0
FINE = 4  # points for each sample, from which the filter's response is found


def _kernel(distance: np.ndarray) -> np.ndarray:
    """A windowed sinc, at distances in samples of the lower rate."""
    window = np.i0(KAISER * np.sqrt(np.maximum(0, 1 - (distance / HALF_WIDTH) ** 2))) - 1
    return np.sinc(2 * CUTOFF * distance) * window


def passed(rate: int, hop: int) -> np.ndarray:
    """The gain of each bin on its way to 16 kHz and back."""
    distance = np.arange(-FINE * HALF_WIDTH, FINE * HALF_WIDTH + 1) / FINE
    angles = np.pi * np.arange(hop + 1)[:, None] / hop * rate / SAMPLE_RATE * distance
    return (np.cos(angles) @ _kernel(distance) / _kernel(distance).sum()) ** 2


class Resampler:
    """Output n is the input at the time n / new_rate - delay."""

    def __init__(self, rate: int, new_rate: int, delay: float) -> None:
        self._up, self._down = (value // math.gcd(rate, new_rate) for value in (new_rate, rate))
        lower = min(rate, new_rate)
        self.taps = math.ceil((delay + HALF_WIDTH / lower) * rate) + 1
        fraction = np.arange(self._up)[:, None] * self._down % self._up / self._up
        kernels = _kernel(((fraction + np.arange(self.taps)[::-1]) / rate - delay) * lower)
        self._kernels = (kernels / kernels.sum(-1, keepdims=True)).astype(np.float32)

    def windows(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For these outputs, the first sample that each takes after `taps` samples of history, and its kernel."""
        return numbers * self._down // self._up + 1, self._kernels[numbers % self._up]

    def __call__(self, joined: np.ndarray, taken: int, outputs: range) -> np.ndarray:
        """The `outputs`, from `taps` samples of history and a chunk that begins at sample `taken` of the input."""
        starts, kernels = self.windows(np.arange(outputs.start, outputs.stop))
        return np.einsum("...nk,nk->...n", sliding_window_view(joined, self.taps, -1)[..., starts - taken, :], kernels)


def round_trip_latency(rate: int, inner: int) -> int:
    """In samples at `rate`, of the way to 16 kHz and back, with a latency of `inner` samples there."""
    lower = min(rate, SAMPLE_RATE)
    return -(-(2 * HALF_WIDTH * SAMPLE_RATE + inner * lower) * rate // (lower * SAMPLE_RATE))

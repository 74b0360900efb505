"""A stream at other rates than 16 kHz, with a fixed latency.

soxr answers in bursts, and its state cannot be saved. Here each part is a finite filter whose whole state is the
last samples that it was given.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from diffaec import high_band
from diffaec.config import SAMPLE_RATE
from diffaec.live.lines import Lines
from diffaec.live.settings import HALF_WIDTH, Settings, rounded_up

CUTOFF = 0.455  # of the resampling filter, as a share of the lower rate
KAISER = 7.0
FINE = 4  # points for each sample, from which the filter's response is found


def _kernel(distance: np.ndarray) -> np.ndarray:
    """A windowed sinc, at distances in samples of the lower rate."""
    window = np.i0(KAISER * np.sqrt(np.maximum(0, 1 - (distance / HALF_WIDTH) ** 2))) - 1
    return np.sinc(2 * CUTOFF * distance) * window


def _passed(rate: int, hop: int) -> np.ndarray:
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

    def __call__(self, joined: np.ndarray, taken: int, outputs: range) -> np.ndarray:
        """The `outputs`, from `taps` samples of history and a chunk that begins at sample `taken` of the input."""
        numbers = np.arange(outputs.start, outputs.stop)
        windows = sliding_window_view(joined, self.taps, -1)[..., numbers * self._down // self._up + 1 - taken, :]
        return np.einsum("...nk,nk->...n", windows, self._kernels[numbers % self._up])


class FarRate:
    """Brings the far end to the microphone's rate."""

    def __init__(self, settings: Settings, channels: int, lines: Lines) -> None:
        self._settings, self._lines = settings, lines
        delay = settings.far_delay / settings.rate - settings.slack / settings.far_rate
        self._resampler = Resampler(settings.far_rate, settings.rate, delay)
        lines.add("far", channels, self._resampler.taps + 2 * settings.slack)

    def process(self, far: np.ndarray, outputs: range, surplus: int) -> np.ndarray:
        """`surplus` is by how many samples the far end was ahead before this chunk (calls, channels, time)."""
        joined = self._lines.ahead_of("far", far)[..., self._settings.slack - surplus :]
        return self._resampler(joined, rounded_up(outputs.start, self._settings.far_rate, self._settings.rate), outputs)


class _HighBand:
    """Chunks of any size in, hops to the formula, chunks of the same size out."""

    def __init__(self, settings: Settings, lines: Lines) -> None:
        self._lines, hop = lines, high_band.hop_at(settings.rate, settings.path_latency)
        self._band = high_band.HighBand(settings.rate, _passed(settings.rate, hop))
        self._names = {name: f"high_band.{name}" for name in self._band.initial_state(1)}
        lines |= {self._names[name]: array for name, array in self._band.initial_state(lines.calls).items()}
        lines.add("phase", 1)
        lines.add("ahead", 2, settings.path_latency - hop)
        lines.add("lower", hop)
        lines.add("higher", hop)

    def process(self, signals: np.ndarray, near: np.ndarray) -> np.ndarray:
        lines, hop, size = self._lines, self._band.hop, near.shape[-1]
        phase, made = lines.count("phase"), lines["higher"]
        hops, lines["phase"][:] = divmod(phase + size, hop)
        whole = slice(hop - phase, (1 + hops) * hop - phase)
        inputs = lines.ahead_of("ahead", np.stack([signals[:, 0], signals[:, 1:].mean(1)], 1))[..., whole]
        lower = lines.ahead_of("lower", near)[:, whole]
        if hops:
            state = {name: lines[line] for name, line in self._names.items()}
            higher = self._band.process(state, inputs[:, 0], self._band.far_powers(state, inputs[:, 1]), lower)
            lines |= {line: state[name] for name, line in self._names.items()}
            made = np.concatenate([made, higher], -1)
        lines["higher"] = made[:, -hop:]
        return near + made[:, phase : phase + size]


class AtRate:
    """Runs `process`, which works at 16 kHz, on chunks (calls, signals, time) at the stream's rate."""

    def __init__(
        self, process: Callable[[np.ndarray], np.ndarray], settings: Settings, signals: int, lines: Lines
    ) -> None:
        self._process, self._rate, self._lines = process, settings.rate, lines
        rate, delay = settings.rate, HALF_WIDTH / min(settings.rate, SAMPLE_RATE)
        self._down = Resampler(rate, SAMPLE_RATE, delay)
        self._up = Resampler(
            SAMPLE_RATE, rate, settings.path_latency / rate - settings.block_latency / SAMPLE_RATE - delay
        )
        lines.add("down", signals, self._down.taps)
        lines.add("up", self._up.taps)
        self._high_band = _HighBand(settings, lines) if rate > SAMPLE_RATE else None

    def process(self, signals: np.ndarray, outer: range) -> np.ndarray:
        """`outer` numbers the chunk's samples."""
        inner = range(*(rounded_up(count, SAMPLE_RATE, self._rate) for count in (outer.start, outer.stop)))
        lower = self._process(self._down(self._lines.ahead_of("down", signals), outer.start, inner))
        near = self._up(self._lines.ahead_of("up", lower), inner.start, outer)
        return self._high_band.process(signals, near) if self._high_band else near

"""A stream at other rates than 16 kHz, with a fixed latency.

soxr answers in bursts, and its state cannot be saved. Here each part is a finite filter whose whole state is the
last samples that it was given.
"""

from collections.abc import Callable

import numpy as np

from diffaec import high_band, resampling
from diffaec.config import SAMPLE_RATE
from diffaec.live.lines import Lines
from diffaec.live.settings import Settings, rounded_up
from diffaec.resampling import Resampler, passed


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
        self._band = high_band.HighBand(settings.rate, passed(settings.rate, hop), gated=not settings.is_linear)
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
        rate, delay = settings.rate, resampling.HALF_WIDTH / min(settings.rate, SAMPLE_RATE)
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

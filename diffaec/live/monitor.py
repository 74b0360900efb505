"""What a stream can tell of its call: whether there is an echo, how late it is, and how much of it goes."""

import math
import statistics
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from diffaec.config import SAMPLE_RATE
from diffaec.live.engine import Engine

SPELL_SECONDS = 0.25
SPELLS = 20  # over which the echo removed is reported
CLEAR_SCORE = 5.0  # of the delay tracker; unrelated signals score about 1
CLEAR_TAP = 10.0  # without a tracker: the filter's strongest tap over their RMS
SILENT_POWER = 1e-8
INAUDIBLE_DB = 60.0

Peek = Callable[[str], np.ndarray]


def impulse_responses(peek: Peek, names: Mapping[str, Any] | frozenset[str]) -> np.ndarray | None:
    """`kalman.impulse_response` (calls, taps), from a state's arrays; None if the model has no filter."""
    for weights in ("adaptive.filter.weights", "kalman.filter.weights"):
        if f"{weights}.real" in names:
            taps = np.fft.irfft(peek(f"{weights}.real") + 1j * peek(f"{weights}.imag"))
            return taps[..., : taps.shape[-1] // 2].reshape(len(taps), -1)
    return None


def echo_delays(peek: Peek, names: Mapping[str, Any] | frozenset[str], block: int) -> np.ndarray | None:
    """`Canceller.echo_delay` (calls,), likewise."""
    taps = impulse_responses(peek, names)
    if taps is None:
        return None
    behind = (peek("delay.peak")[:, 0] - 1).clip(0) if "delay.peak" in names else 0
    return behind * block + np.abs(taps).argmax(-1)


class Monitor:
    """Watches the first call of a batch. It is told each chunk's energies, and looks at the state once a spell."""

    def __init__(self, engine: Engine, names: frozenset[str], rate: int) -> None:
        self._engine, self._names, self._spell = engine, names, SPELL_SECONDS * rate
        self._samples, self._mic, self._far, self._near = 0, 0.0, 0.0, 0.0
        self._far_peak, self._played = 0.0, deque([False] * 10, 10)
        self._reductions: deque[float] = deque(maxlen=SPELLS)
        self._found = self._far_end_late = False

    def add(self, samples: int, mic: float, far: float, near: float) -> None:
        self._samples += samples
        self._mic += mic
        self._far += far
        self._near += near
        if self._samples >= self._spell:
            self._end_spell()

    def _end_spell(self) -> None:
        far = self._far / self._samples
        self._far_peak = max(0.99 * self._far_peak, far)
        self._played.appendleft(far > max(SILENT_POWER, 0.01 * self._far_peak))
        if not self._found and any(self._played):
            self._look()
        behind = self._engine.peek("delay.peak")[0, 0] * self._engine.block if "delay.peak" in self._names else 0
        if self._found and self._played[min(9, max(0, round(behind / SAMPLE_RATE / SPELL_SECONDS)))]:
            self._reductions.append(min(INAUDIBLE_DB, 10 * math.log10((self._mic + 1e-20) / (self._near + 1e-20))))
        self._samples, self._mic, self._far, self._near = 0, 0.0, 0.0, 0.0

    def _look(self) -> None:
        peek = self._engine.peek
        if "delay.scores" not in self._names:
            taps = impulse_responses(peek, self._names)
            self._found = taps is not None and bool(np.abs(taps[0]).max() > CLEAR_TAP * taps[0].std())
            return
        score, ahead = peek("delay.scores")[0, 0], 0.0
        if "delay.reverse.chance" in self._names:
            ahead, behind = (self._best_coherence(prefix) for prefix in ("delay.reverse", "delay"))
            ahead = ahead if ahead > 1.5 * behind else 0.0
        self._far_end_late = ahead > CLEAR_SCORE or (self._far_end_late and score < 2 * CLEAR_SCORE)
        self._found = bool(score > CLEAR_SCORE and not ahead and not self._far_end_late)

    def _best_coherence(self, prefix: str) -> float:
        """The best score of `delay.correlate` at any lag but 0, which both directions share."""
        real, imag, chance = (
            self._engine.peek(f"{prefix}.{name}")[0, 1:] for name in ("cross.real", "cross.imag", "chance")
        )
        return float(((real**2 + imag**2).sum(-1) / (chance + real.shape[-1])).max(initial=0))

    def report(self) -> dict[str, Any]:
        if not self._found and self._samples:
            self._look()
        delays = echo_delays(self._engine.peek, self._names, self._engine.block) if self._found else None
        return {
            "echo_found": self._found,
            "delay_ms": None if delays is None else 1000 * float(delays[0]) / SAMPLE_RATE,
            "echo_removed_db": statistics.median(self._reductions) if self._reductions else None,
            "far_end_late": bool(self._far_end_late),
        }

"""What a stream can tell of its call: whether there is an echo, how late it is, and how much of it goes."""

import math
import statistics
from collections import deque
from collections.abc import Callable, Container
from typing import Any

import numpy as np

from diffaec import layout
from diffaec.config import SAMPLE_RATE
from diffaec.live.engine import Engine

SPELL_SECONDS = 0.25
SPELLS = 20  # over which the echo removed is reported
PLAYED = 10  # spells within which an echo may follow the far end
CLEAR_SCORE = 5.0  # of the delay tracker; unrelated signals score about 1
FAINT_SCORE, DOUBTS = 2.5, 3  # an echo is lost after so many spells of far-end sound under that score
CLEAR_TAP = 10.0  # without a tracker: the filter's strongest tap over their RMS
SILENT_POWER = 1e-8
INAUDIBLE_DB = 60.0

Peek = Callable[[str], np.ndarray]


def _blocks_behind(peek: Peek, names: Container[str]) -> np.ndarray:
    """`delay.blocks_behind` (calls,), from a state's arrays."""
    peak, early = (peek(each.name)[:, 0] if each.name in names else np.zeros(1) for each in (layout.PEAK, layout.EARLY))
    return (peak - 1).clip(0) - early


def as_complex(peek: Peek, array: layout.Array) -> np.ndarray:
    real, imag = map(peek, array.stored_names)
    return real + 1j * imag


def learnt_paths(peek: Peek, names: Container[str], block: int) -> tuple[np.ndarray, np.ndarray]:
    """`kalman.impulse_response` (calls, taps), one tap of zero if there is no filter; and its delay (calls,).

    Of a stereo far end it is the mid's. Partitions that follow a second echo count as if they had not moved.
    """
    taps = np.zeros((1, 1))
    for weights in (layout.WEIGHTS, layout.PAPER_WEIGHTS):
        if weights.stored_names[0] in names:
            frames = np.fft.irfft(as_complex(peek, weights))
            taps = frames[:, : frames.shape[1] // (1 + (layout.SIDE.name in names)), :block].reshape(len(frames), -1)
    return taps, _blocks_behind(peek, names) * block


class Monitor:
    """Watches the first call of a batch. It is told each chunk's energies, and looks at the state once a spell."""

    def __init__(self, engine: Engine, names: frozenset[str], rate: int) -> None:
        self._engine, self._names, self._spell = engine, names, SPELL_SECONDS * rate
        self._samples, self._mic, self._far, self._near = 0, 0.0, 0.0, 0.0
        self._far_peak, self._played = 0.0, deque([False] * PLAYED, PLAYED)
        self._reductions: deque[float] = deque(maxlen=SPELLS)
        self._found = self._lost = self._far_end_late = False
        self._doubts = 0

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
        behind = _blocks_behind(self._engine.peek, self._names)[0] * self._engine.block
        is_due = self._played[min(PLAYED - 1, max(0, round(behind / SAMPLE_RATE / SPELL_SECONDS)))]
        if any(self._played):
            is_faint = self._look()
            self._doubts = (self._doubts + is_due) * is_faint
            if self._found and self._doubts >= DOUBTS:
                self._found, self._lost = False, True
                self._reductions.clear()
        if self._found and is_due:
            self._reductions.append(min(INAUDIBLE_DB, 10 * math.log10((self._mic + 1e-20) / (self._near + 1e-20))))
        self._samples, self._mic, self._far, self._near = 0, 0.0, 0.0, 0.0

    def _look(self) -> bool:
        """Notes an echo that is clear just now. Returns whether there is hardly a trace of one."""
        if layout.SCORES.name in self._names:
            score, ahead = self._engine.peek(layout.SCORES.name)[0, 0], 0.0
            if layout.REVERSE_CHANCE.name in self._names:
                ahead = self._best_coherence(layout.REVERSE_CROSS, layout.REVERSE_CHANCE)
                ahead = ahead if ahead > 1.5 * self._best_coherence(layout.CROSS, layout.CHANCE) else 0.0
            self._far_end_late = ahead > CLEAR_SCORE or (self._far_end_late and score < 2 * CLEAR_SCORE)
            is_clear = score > CLEAR_SCORE and not ahead and not self._far_end_late
            is_faint = score < (CLEAR_SCORE if self._far_end_late else FAINT_SCORE)
        else:
            taps = learnt_paths(self._engine.peek, self._names, self._engine.block)[0][0]
            is_clear = np.abs(taps).max() > CLEAR_TAP * taps.std()
            is_faint = not is_clear
        if is_clear:
            self._found, self._lost = True, False
        return bool(is_faint)

    def _best_coherence(self, cross: layout.Array, chance: layout.Array) -> float:
        """The best score of `coherence.correlate` at any lag but 0, which both directions share."""
        sums, by_chance = as_complex(self._engine.peek, cross)[0, 1:], self._engine.peek(chance.name)[0, 1:]
        return float((np.square(np.abs(sums)).sum(-1) / (by_chance + sums.shape[-1])).max(initial=0))

    def report(self) -> dict[str, Any]:
        delay_ms = None
        if self._found:
            taps, behind = learnt_paths(self._engine.peek, self._names, self._engine.block)
            delay_ms = 1000 * float(behind[0] + np.abs(taps[0]).argmax()) / SAMPLE_RATE
        return {
            "echo_found": self._found,
            "echo_lost": self._lost,
            "delay_ms": delay_ms,
            "echo_removed_db": statistics.median(self._reductions) if self._reductions else None,
            "far_end_late": bool(self._far_end_late),
        }

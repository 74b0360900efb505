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
from diffaec.live.lateness import REST, Lateness

SPELL_SECONDS = 0.25
SPELLS = 20  # over which the echo removed is reported
PLAYED = 10  # spells within which an echo may follow the far end
CLEAR_SCORE = 5.0  # of the delay tracker; unrelated signals score about 1
FAINT_SCORE, DOUBTS = 2.5, 3  # an echo is lost after so many spells of far-end sound under that score
CLEAR_TAP = 10.0  # without a tracker: the filter's strongest tap over their RMS
IN_TIME = 768  # samples of delay; a shorter one may be only the tail of an echo that came before the far end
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
    """Watches the first call of a batch. It sums the signals' energies, and looks at the state once a spell."""

    def __init__(self, engine: Engine, names: frozenset[str], rate: int) -> None:
        self._engine, self._names, self._spell = engine, names, SPELL_SECONDS * rate
        self._mic = self._far = self._near = 0.0
        self._far_peak, self._played = 0.0, deque([False] * PLAYED, PLAYED)
        self._reductions: deque[float] = deque(maxlen=SPELLS)
        self._found = self._lost = False
        self._doubts = 0

    def add_far_end(self, far: np.ndarray) -> None:
        self._far += float(np.vdot(far, far))

    def add_blocks(self, mic: np.ndarray, echo_only: np.ndarray) -> None:
        self._mic += float(np.vdot(mic, mic))
        self._near += float(np.vdot(echo_only, echo_only))

    def end_spell(self, lateness: Lateness) -> None:
        far = self._far / self._spell
        self._far_peak = max(0.99 * self._far_peak, far)
        self._played.appendleft(far > max(SILENT_POWER, 0.01 * self._far_peak))
        if self._follows_an_echo_in_time():
            lateness.rest(REST)
        else:
            lateness.look(self._played[0])
        behind = _blocks_behind(self._engine.peek, self._names)[0] * self._engine.block
        is_due = self._played[min(PLAYED - 1, max(0, round(behind / SAMPLE_RATE / SPELL_SECONDS)))]
        if any(self._played):
            is_faint = lateness.late_by > 0 or self._look()
            self._doubts = (self._doubts + is_due) * is_faint
            if self._found and (self._doubts >= DOUBTS or lateness.late_by):
                self._found, self._lost = False, True
                self._reductions.clear()
        if self._found and is_due:
            self._reductions.append(min(INAUDIBLE_DB, 10 * math.log10((self._mic + 1e-20) / (self._near + 1e-20))))
        self._mic = self._far = self._near = 0.0

    def _follows_an_echo_in_time(self) -> bool:
        if layout.SCORES.name not in self._names:
            return False
        score, peak = (self._engine.peek(array.name)[0, 0] for array in (layout.SCORES, layout.PEAK))
        return bool(score > CLEAR_SCORE and peak * self._engine.block >= IN_TIME)

    def _look(self) -> bool:
        """Notes an echo that is clear just now. Returns whether there is hardly a trace of one."""
        if layout.SCORES.name in self._names:
            score = self._engine.peek(layout.SCORES.name)[0, 0]
            is_clear, is_faint = score > CLEAR_SCORE, score < FAINT_SCORE
        else:
            taps = learnt_paths(self._engine.peek, self._names, self._engine.block)[0][0]
            is_clear = np.abs(taps).max() > CLEAR_TAP * taps.std()
            is_faint = not is_clear
        if is_clear:
            self._found, self._lost = True, False
        return bool(is_faint)

    def report(self) -> dict[str, Any]:
        delay_ms = speech_probability = None
        if layout.SPEECH_PROBABILITY.name in self._names:
            speech_probability = float(self._engine.peek(layout.SPEECH_PROBABILITY.name)[0, 0])
        if self._found:
            taps, behind = learnt_paths(self._engine.peek, self._names, self._engine.block)
            delay_ms = 1000 * float(behind[0] + np.abs(taps[0]).argmax()) / SAMPLE_RATE
        return {
            "echo_found": self._found,
            "echo_lost": self._lost,
            "delay_ms": delay_ms,
            "echo_removed_db": statistics.median(self._reductions) if self._reductions else None,
            "speech_probability": speech_probability,
        }

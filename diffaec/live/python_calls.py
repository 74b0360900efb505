"""A stream's way through NumPy, for the torch and ONNX engines. `c/stream/` mirrors it."""

import math
from typing import Any

import numpy as np

from diffaec.config import SAMPLE_RATE
from diffaec.live import formats
from diffaec.live.backlog import Backlog
from diffaec.live.blocks import Blocks
from diffaec.live.engine import Arrays, Engine
from diffaec.live.far_queue import FarQueue
from diffaec.live.hold import TICKS, Hold
from diffaec.live.lateness import Lateness
from diffaec.live.lines import Lines
from diffaec.live.monitor import SPELL_SECONDS, Monitor
from diffaec.live.rates import AtRate, FarRate
from diffaec.live.settings import Settings, rounded_up

SPELL_TICKS = int(SPELL_SECONDS * TICKS)


class PythonCalls:
    def __init__(self, engine: Engine, settings: Settings) -> None:
        self._engine, self._settings, self._names = engine, settings, frozenset(engine.cold(1))
        limit = math.ceil(settings.queue_seconds * settings.far_rate)
        self._queue = FarQueue(settings.far_rate, settings.far_channels, limit)
        self._backlog = Backlog(self._queue, settings)
        self.begin(1)

    def begin(self, calls: int) -> None:
        engine, settings, lines = self._engine, self._settings, Lines(calls, self._engine.dtype)
        engine.set(engine.cold(calls))
        lines.add("taken", 1)  # samples of the microphone in the present second
        lines.add("surplus", 1)  # by which the far end is ahead of them
        lines.add("hold", settings.hold)
        self._lines, self._blocks = lines, Blocks(engine, lines)
        self._hold, self._lateness = Hold(settings.rate, lines), Lateness(lines)
        self._may_hold = calls == 1 and settings.hold_ms is None
        self._far_rate = FarRate(settings, engine.far_channels, lines) if settings.far_rate != settings.rate else None
        is_direct = settings.rate == SAMPLE_RATE
        self._at_rate = None if is_direct else AtRate(self._through_blocks, settings, 1 + engine.far_channels, lines)
        self.forget_stats()

    def held(self) -> int:
        return self._hold.samples

    def fix_hold(self) -> None:
        self._may_hold = False

    def follow_engine(self) -> None:
        pass

    def far_wanted(self, samples: int) -> int:
        settings, taken = self._settings, self._lines.count("taken")
        before, after = (rounded_up(count, settings.far_rate, settings.rate) for count in (taken, taken + samples))
        return after - before - self._lines.count("surplus")

    def process(self, mic: np.ndarray, far: np.ndarray) -> np.ndarray:
        heard, played = formats.to_floats(mic), formats.to_floats(far).swapaxes(1, 2)
        if played.shape[1] > self._engine.far_channels:
            played = played.mean(1, keepdims=True)
        near, done, given, rate = np.zeros(mic.shape, self._engine.dtype), 0, 0, self._settings.rate
        while done < mic.shape[-1]:
            taken, step = self._lines.count("taken"), 1 if self._hold.is_waiting else SPELL_TICKS
            tick = (taken * TICKS // rate // step + 1) * step  # the next at which there is something to do
            missing = rounded_up(tick, rate, TICKS) - taken
            count = played.shape[-1] if done + missing >= mic.shape[-1] else max(0, self.far_wanted(missing))
            part = np.s_[:, done : done + missing]
            near[part] = self._run(heard[part], played[..., given : given + count])
            done, given = done + missing, given + count
            if done <= mic.shape[-1]:
                self._end_tick(tick)
        return formats.to_int16(near) if mic.dtype.kind == "i" else near

    def _run(self, mic: np.ndarray, far: np.ndarray) -> np.ndarray:
        lines, size = self._lines, mic.shape[-1]
        outer, surplus = range(lines.count("taken"), lines.count("taken") + size), lines.count("surplus")
        lines["surplus"][:], lines["taken"][:] = far.shape[-1] - self.far_wanted(size), outer.stop % self._settings.rate
        far = self._far_rate.process(far, outer, surplus) if self._far_rate else far
        mic = self._hold.process(lines.ahead_of("hold", mic)[:, :size])
        signals = np.concatenate([mic[:, None], far], 1)
        near = self._at_rate.process(signals, outer) if self._at_rate else self._through_blocks(signals)
        self._monitor.add_far_end(far[0])
        return near

    def _through_blocks(self, signals: np.ndarray) -> np.ndarray:
        self._lateness.listen(signals[0])
        return self._blocks.process(signals, self._monitor.add_blocks)

    def _end_tick(self, tick: int) -> None:
        if not tick % SPELL_TICKS:
            self._monitor.end_spell(self._lateness)
        is_backlog = self._backlog.skippable * SAMPLE_RATE >= self._lateness.late_by * self._settings.far_rate
        self._hold.tick(self._lateness, self._may_hold and not is_backlog)

    def capture(self, mic: np.ndarray) -> np.ndarray:
        skipped = self._backlog.skipped
        far = self._backlog.take(formats.to_floats(mic[0]), max(0, self.far_wanted(mic.shape[-1])))
        if self._backlog.skipped != skipped:
            self._lateness.rest(1)
        return self.process(mic, np.broadcast_to(far, (len(mic), *far.shape)))

    def play(self, far: np.ndarray) -> int:
        return self._queue.put(formats.to_floats(far))

    def clear(self) -> None:
        self._queue.clear()

    def stats(self) -> dict[str, Any]:
        counts = {
            "queued_ms": self._queue.length,
            "dropped_ms": self._queue.dropped,
            "skipped_ms": self._backlog.skipped,
        }
        stats = self._monitor.report() | {"far_end_late": self._lateness.late_by > 0}
        stats |= {name: 1000 * count / self._settings.far_rate for name, count in counts.items()}
        return stats | {"latency_ms": 1000 * (self._settings.latency + self.held()) / self._settings.rate}

    def forget_stats(self) -> None:
        self._monitor = Monitor(self._engine, self._names, self._settings.rate)

    def get(self) -> tuple[Arrays, Arrays]:
        return {name: line.reshape(len(line), -1).copy() for name, line in self._lines.items()}, self._engine.get()

    def set(self, lines: Arrays, state: Arrays) -> None:
        self._engine.set(state)
        for name, line in self._lines.items():
            self._lines[name] = np.array(lines[name], line.dtype).reshape(line.shape)

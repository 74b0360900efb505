"""The binding of the stream in C: one `diffaec_stream` for each call of a batch."""

import ctypes
import math
import weakref
from typing import Any

import numpy as np

from diffaec.live import formats
from diffaec.live.engine import Arrays
from diffaec.live.native_engine import NativeEngine, library, read_state, write_state
from diffaec.live.settings import Settings

SHORT = 4096  # samples of a chunk that `process_row` takes


class _Settings(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int) for name in ("sample_rate", "far_rate", "far_channels")),
        *((name, ctypes.c_double) for name in ("hold_ms", "queue_seconds")),
        ("fixed_hold", ctypes.c_int),
    ]


class _Stats(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int) for name in ("echo_found", "echo_lost", "far_end_late")),
        *((name, ctypes.c_double) for name in ("delay_ms", "echo_removed_db", "queued_ms", "dropped_ms", "skipped_ms")),
        *((name, ctypes.c_double) for name in ("latency_ms", "speech_probability")),
    ]


class _Stream:
    def __init__(self, engine: NativeEngine, settings: Settings, queue_seconds: float) -> None:
        hold_ms = 1000 * (settings.hold - settings.far_delay) / settings.rate
        is_fixed = settings.hold_ms is not None
        asked = _Settings(settings.rate, settings.far_rate, settings.far_channels, hold_ms, queue_seconds, is_fixed)
        self.model, cause = engine.model, ctypes.c_char_p()
        self.pointer = library().diffaec_stream_new(self.model.pointer, ctypes.byref(asked), ctypes.byref(cause))
        if not self.pointer:
            raise ValueError((cause.value or b"").decode())
        weakref.finalize(self, library().diffaec_stream_free, self.pointer).atexit = False
        self.call = library().diffaec_stream_call(self.pointer)
        engine.configure(self.call)
        library().diffaec_linear_output(self.call, settings.is_linear)


def _for_c(samples: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(samples, np.int16 if samples.dtype.kind == "i" else np.float32)


class NativeCalls:
    def __init__(self, engine: NativeEngine, settings: Settings) -> None:
        self._engine, self._settings, self._c = engine, settings, library()
        self._streams = [_Stream(engine, settings, settings.queue_seconds)]  # the first has the queue
        self._first = self._streams[0].pointer
        self._lines: dict[str, tuple[int, int]] = {}
        count = ctypes.c_int()
        while name := self._c.diffaec_stream_field(self._first, len(self._lines), ctypes.byref(count)):
            self._lines[name.decode()] = len(self._lines), count.value
        # Asking an array for its address takes longer than copying a short chunk.
        self._rows = tuple(np.zeros((3, SHORT), np.float32))
        self._mic, self._far, self._near = (ctypes.c_void_p(row.ctypes.data) for row in self._rows)

    def begin(self, calls: int) -> None:
        others = [_Stream(self._engine, self._settings, 1e-3) for _ in range(calls - 1)]
        self._c.diffaec_stream_restart(self._first)
        self._streams[1:] = others
        if others:
            self.fix_hold()

    def held(self) -> int:
        return self._c.diffaec_stream_latency(self._first) - self._settings.latency

    def fix_hold(self) -> None:
        for stream in self._streams:
            self._c.diffaec_stream_fix_hold(stream.pointer)

    def follow_engine(self) -> None:
        for stream in self._streams:
            self._engine.configure(stream.call)

    def far_wanted(self, samples: int) -> int:
        return self._c.diffaec_stream_far_wanted(self._first, samples)

    def process_row(self, mic: np.ndarray, far: np.ndarray) -> np.ndarray:
        """`process` for one call with two short rows of floats."""
        size, (mics, fars, nears) = len(mic), self._rows
        mics[:size], fars[:size] = mic, far
        self._c.diffaec_stream_process(self._first, self._mic, size, self._far, size, self._near)
        return nears[:size].copy()

    def process_bytes(self, mic: bytes, far: bytes) -> bytes:
        """Likewise with equally long bytes."""
        self._c.diffaec_stream_process_int16(self._first, mic, len(mic) // 2, far, len(far) // 2, self._near)
        return ctypes.string_at(self._near, len(mic))

    def process(self, mic: np.ndarray, far: np.ndarray) -> np.ndarray:
        mic, far = _for_c(mic), _for_c(far)
        near = np.empty_like(mic)
        run = self._c.diffaec_stream_process_int16 if mic.dtype.kind == "i" else self._c.diffaec_stream_process
        for stream, heard, played, out in zip(self._streams, mic, far, near, strict=True):
            run(stream.pointer, heard.ctypes.data, len(heard), played.ctypes.data, len(played), out.ctypes.data)
        return near

    def capture(self, mic: np.ndarray) -> np.ndarray:
        if len(mic) > 1:
            return self._capture_batch(mic)
        near = _for_c(mic).copy()
        run, address = self._c.diffaec_stream_capture, near.ctypes.data
        (self._c.diffaec_stream_capture_int16 if mic.dtype.kind == "i" else run)(
            self._first, address, near.size, address
        )
        return near

    def _capture_batch(self, mic: np.ndarray) -> np.ndarray:
        heard = _for_c(formats.to_floats(mic))
        far = np.zeros((max(0, self.far_wanted(mic.shape[-1])), self._settings.far_channels), np.float32)
        self._c.diffaec_stream_take(self._first, heard.ctypes.data, mic.shape[-1], far.ctypes.data, len(far))
        near = self.process(heard, np.broadcast_to(far, (len(mic), *far.shape)))
        return formats.to_int16(near) if mic.dtype.kind == "i" else near

    def play(self, far: np.ndarray) -> int:
        far = _for_c(far)
        put = self._c.diffaec_stream_play_int16 if far.dtype.kind == "i" else self._c.diffaec_stream_play
        return put(self._first, far.ctypes.data, len(far))

    def clear(self) -> None:
        self._c.diffaec_stream_clear(self._first)

    def stats(self) -> dict[str, Any]:
        self._c.diffaec_stream_stats(self._first, ctypes.byref(stats := _Stats()))
        values = {field[0]: getattr(stats, field[0]) for field in _Stats._fields_}
        return {name: bool(x) if type(x) is int else None if math.isnan(x) else x for name, x in values.items()}

    def forget_stats(self) -> None:
        self._c.diffaec_stream_forget_stats(self._first)

    def get(self) -> tuple[Arrays, Arrays]:
        lines = {name: np.zeros((len(self._streams), count), np.float32) for name, (_, count) in self._lines.items()}
        for name, (index, _) in self._lines.items():
            for stream, row in zip(self._streams, lines[name], strict=True):
                self._c.diffaec_stream_get(stream.pointer, index, row.ctypes.data)
        calls = [stream.call for stream in self._streams]
        return lines, {name: read_state(calls, *field) for name, field in self._engine.fields.items()}

    def set(self, lines: Arrays, state: Arrays) -> None:
        write_state([stream.call for stream in self._streams], self._engine.fields, state)
        for name, (index, count) in self._lines.items():
            rows = _for_c(lines[name]).reshape(len(self._streams), count)
            for stream, row in zip(self._streams, rows, strict=True):
                self._c.diffaec_stream_set(stream.pointer, index, row.ctypes.data)

"""A live call: the one stream that all engines share."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from diffaec.config import SAMPLE_RATE, checked_rate
from diffaec.errors import FileError, PathName
from diffaec.layout import fit_state
from diffaec.live import formats
from diffaec.live.blocks import Blocks, block_latency
from diffaec.live.engine import Arrays, Engine
from diffaec.live.far_queue import FarQueue
from diffaec.live.monitor import Monitor
from diffaec.live.rates import AtRate, History, latency_at
from diffaec.storage.tensor_file import TensorFile, version_problem

STATE_FILE = TensorFile("stream state", 1)
LONGEST_HOLD_MS = 2000
QUEUE_SECONDS = 120.0


class _Path:
    """The way of a batch's samples, to the engine and back."""

    def __init__(self, engine: Engine, batch: tuple[int, ...], rate: int, hold: int) -> None:
        self.batch, self.calls = batch, math.prod(batch)
        self.blocks = Blocks(engine, self.calls)
        self.hold = History(self.calls, hold) if hold else None
        self.rates = None
        if rate != SAMPLE_RATE:
            self.rates = AtRate(self.blocks.process, block_latency(engine.block), rate, self.calls)
        self.process = (self.rates or self.blocks).process
        self.is_direct = not (batch or self.hold or self.rates)  # one call, straight to its blocks

    def arrays(self) -> Arrays:
        """Views of what it remembers. But for `waiting`, the calls are the last dimension but one."""
        histories = (self.rates.histories if self.rates else {}) | ({"hold": self.hold} if self.hold else {})
        views = {f"history.{name}": history.values for name, history in histories.items()}
        return {"waiting": self.blocks.waiting, "tails": self.blocks.tails} | views


class StreamBase:
    """One call or a batch of calls. The first chunk sets the batch shape.

    Attributes:
        engine: "native", "onnx" or "torch".
        latency: by how many samples, at `sample_rate`, the output is later than the input.
    """

    sample_rate = SAMPLE_RATE

    def __init__(
        self, engine: Engine, sample_rate: int = SAMPLE_RATE, hold_ms: float = 0, queue_seconds: float = QUEUE_SECONDS
    ) -> None:
        if not 0 <= hold_ms <= LONGEST_HOLD_MS:
            raise ValueError(f"hold_ms must be from 0 to {LONGEST_HOLD_MS}, got {hold_ms!r}")
        if not 0 < queue_seconds < math.inf:
            raise ValueError(f"queue_seconds must be above 0, got {queue_seconds!r}")
        if engine.far_channels != 1:
            raise ValueError("a stream takes a far end of one channel, but this model has far_channels = 2")
        self._engine, self.engine, self.sample_rate = engine, engine.name, checked_rate(sample_rate)
        self._hold = round(hold_ms * self.sample_rate / 1000)
        self.latency = latency_at(self.sample_rate, block_latency(engine.block)) + self._hold
        self._names = frozenset(engine.cold(1))
        self._queue = FarQueue(math.ceil(queue_seconds * self.sample_rate))
        self._path: _Path | None = None
        self._monitor = Monitor(engine, self._names, self.sample_rate)
        self._last: Any = np.zeros(0, engine.dtype)  # a chunk of the microphone, for its kind

    def __reduce_ex__(self, protocol: Any) -> Any:
        raise TypeError("a stream cannot be copied or pickled: load its state_dict() into a new one")

    def process(self, mic: Any, far: Any) -> Any:
        """Take the next samples (..., time) of both signals, and return as many of the result, in the same form.

        A chunk that is refused leaves the stream as it was.
        """
        # The commonest chunk, by the shortest way: sorting out its form would cost a tenth of the whole.
        path = self._path
        if path and path.is_direct and formats.are_plain(mic, far, self._engine.block):
            heard, played = float(np.vdot(mic, mic)), float(np.vdot(far, far))
            if heard + played <= formats.LOUDEST**2:
                near, self._last = path.blocks.one_short_chunk(mic, far), mic
                self._monitor.add(len(near), heard, played, float(np.vdot(near, near)))
                return near
        mics, fars = formats.as_array("mic", mic), formats.as_array("far", far)
        if mics.shape != fars.shape and mics.shape != (*fars.shape, 1) and fars.shape != (*mics.shape, 1):
            raise ValueError(
                f"expected mic and far to have the same shape (..., time), got {mics.shape} and {fars.shape}"
            )
        if mics.dtype.kind != fars.dtype.kind:
            raise TypeError(f"expected both floating point or both int16, got {mics.dtype} and {fars.dtype}")
        batch = self._batch_of(mics)
        return self._run(mic, mics, batch, formats.to_floats("mic", mics), formats.to_floats("far", fars))

    def play(self, far: Any) -> None:
        """Queue what the loudspeaker is about to play, for `capture`. Any thread may call this."""
        samples = formats.as_array("far", far)
        if samples.ndim == 0 or samples.size not in samples.shape:
            raise ValueError(f"expected one channel of the far end, got a chunk of shape {samples.shape}")
        first_loss = not self._queue.dropped
        if self._queue.put(formats.to_floats("far", samples).ravel()) and first_loss:
            warnings.warn("the far end's queue is full; is `capture` running? See `queue_seconds`", stacklevel=2)

    def capture(self, mic: Any) -> Any:
        """`process`, with as much of the queue as it needs; silence if that is empty. A batch shares the far end."""
        mics = formats.as_array("mic", mic)
        batch, heard = self._batch_of(mics), formats.to_floats("mic", mics)
        far = self._queue.take(mics.size // math.prod(batch))
        return self._run(mic, mics, batch, heard, np.tile(far, math.prod(batch)) if batch else far)

    def clear(self) -> None:
        """Drop what is queued, as when playback is interrupted. Any thread may call this."""
        self._queue.clear()

    def stats(self) -> dict[str, Any]:
        """How the call is going; of a batch, the first. docs/live.md explains the keys."""
        to_ms = 1000 / self.sample_rate
        return self._monitor.report() | {
            "queued_ms": self._queue.length * to_ms,
            "dropped_ms": self._queue.dropped * to_ms,
        }

    def _batch_of(self, mics: np.ndarray) -> tuple[int, ...]:
        known = self._path.batch if self._path else None
        if mics.ndim == 0:
            raise ValueError("expected mic and far to have the same shape (..., time), got single numbers")
        batch = formats.batch_shape(mics.shape, known)
        if batch != known and (known is not None or 0 in batch):
            wanted = "at least one call" if known is None else f"the batch shape {known} of the first chunk"
            raise ValueError(f"expected {wanted}, got a chunk of shape {mics.shape}")
        return batch

    def _run(self, given: Any, like: np.ndarray, batch: tuple[int, ...], mic: np.ndarray, far: np.ndarray) -> Any:
        """`mic` and `far` are floats; `like` is the chunk `given`, as an array."""
        path = self._path or self._begin(batch, self._engine.cold(math.prod(batch)))
        mics, fars = mic.reshape(path.calls, -1), far.reshape(path.calls, -1)
        near = path.process(path.hold.delay(mics) if path.hold else mics, fars)
        self._monitor.add(near.shape[-1], *(float(np.vdot(rows[0], rows[0])) for rows in (mics, fars, near)))
        self._last = like if given is like or not formats.is_bytes(given) else b""
        return self._in_kind(near.reshape(like.shape))

    def _in_kind(self, near: np.ndarray) -> Any:
        if isinstance(self._last, bytes):
            return formats.to_int16(near).tobytes()
        return formats.to_int16(near) if self._last.dtype.kind == "i" else near

    def _begin(self, batch: tuple[int, ...], state: Arrays) -> _Path:
        self._engine.set(state)
        self._path = _Path(self._engine, batch, self.sample_rate, self._hold)
        self._monitor = Monitor(self._engine, self._names, self.sample_rate)
        return self._path

    def flush(self) -> Any:
        """End the calls: return the last `latency` samples of the result, and start cold again."""
        path = self._path or self._begin((), self._engine.cold(1))
        silence = np.zeros((path.calls, self.latency), self._engine.dtype)
        far = silence + self._queue.take(self.latency)  # a microphone that is held back still has its echo
        near = path.process(path.hold.delay(silence) if path.hold else silence, far)
        column = np.ndim(self._last) == 2 and not path.batch
        self.reset()
        return self._in_kind(near.reshape((-1, 1) if column else (*path.batch, -1)))

    def reset(self, call: int | tuple[int, ...] | None = None) -> None:
        """Start the call at one index of the batch anew, or with no index the whole stream and its queue."""
        if call is None:
            self._path, self._monitor = None, Monitor(self._engine, self._names, self.sample_rate)
            self.clear()
        elif path := self._path:
            try:
                rows = np.arange(path.calls).reshape(path.batch or (1,))[call]
            except IndexError as error:
                raise IndexError(f"there is no call {call} in a batch of shape {path.batch}") from error
            state = self._engine.get()
            for name, cold in self._engine.cold(1).items():
                state[name][rows] = cold[0]
            self._engine.set(state)
            for array in path.arrays().values():
                (array if array.ndim == 1 else np.moveaxis(array, -2, 0))[rows] = 0
            if (rows == 0).any():
                self._monitor = Monitor(self._engine, self._names, self.sample_rate)

    def state_dict(self) -> Arrays:
        """A copy of all that the stream remembers but its queue, with a format version."""
        saved, path = {"format_version": np.array(STATE_FILE.version)}, self._path
        if path is None:
            return saved
        saved |= {"batch": np.array(path.batch, np.int64)} | {name: view.copy() for name, view in path.arrays().items()}
        if path.rates:
            saved["rate"] = np.array([self.sample_rate, path.rates.taken])
        return saved | {f"state.{name}": array for name, array in self._engine.get().items()}

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        """Go on from `state_dict()` of a stream on any engine, with the same rate, hold and config."""
        if "format_version" not in saved:
            raise ValueError("the state has no format_version, so it is not a stream's")
        if problem := version_problem(int(saved["format_version"]), STATE_FILE.version):
            raise ValueError(f"the state {problem}")
        if len(saved) == 1:
            return self.reset()
        rate, taken = (int(value) for value in np.resize(saved.get("rate", (SAMPLE_RATE, 0)), 2))
        hold = np.shape(saved.get("history.hold", ()))[-1]
        if (rate, hold) != (self.sample_rate, self._hold):
            raise ValueError(f"the state is of a stream at {rate} Hz that holds the microphone by {hold} samples")
        batch = tuple(int(size) for size in np.ravel(saved.get("batch", ())))
        waiting = np.asarray(saved.get("waiting", ()))
        if min(batch, default=1) < 1 or waiting.shape != (math.prod(batch),):
            raise ValueError(f"the state is damaged: its count of calls does not fit the batch shape {batch}")
        for name, view in _Path(self._engine, batch, rate, hold).arrays().items():
            if name not in saved or np.shape(saved[name]) != view.shape:
                raise ValueError(f"the state is of another model: expected {name} of shape {view.shape}")
            if not np.isfinite(saved[name]).all():
                raise ValueError(f"the state is damaged: {name} holds NaN")
        if waiting.min() < 0 or waiting.max() >= self._engine.block or not 0 <= taken < rate:
            raise ValueError("the state is damaged: its count of waiting samples is out of range")
        state = {name.removeprefix("state."): array for name, array in saved.items() if name.startswith("state.")}
        path = self._begin(batch, fit_state(state, self._engine.cold(len(waiting))))
        for name, view in path.arrays().items():
            view[...] = saved[name]
        if path.rates:
            path.rates.taken = taken

    def save(self, path: PathName) -> None:
        """Write `state_dict()` to a safetensors file."""
        STATE_FILE.write(path, self.state_dict(), {})

    def restore(self, path: PathName) -> None:
        """Go on from a file that `save` wrote. If it does not fit, the stream stays as it was."""
        saved, _ = STATE_FILE.read(path)
        try:
            self.load_state_dict(saved)
        except ValueError as error:
            raise FileError(path, str(error)) from error

"""A live call: the forms of its chunks, its batch and its state. `Calls` carry the samples."""

import math
import threading
import warnings
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from diffaec.config import SAMPLE_RATE
from diffaec.errors import FileError, PathName
from diffaec.live import formats, stream_state
from diffaec.live.calls import Calls
from diffaec.live.engine import Arrays, Engine, Linear
from diffaec.live.native_calls import SHORT, NativeCalls
from diffaec.live.native_engine import NativeEngine
from diffaec.live.python_calls import PythonCalls
from diffaec.live.settings import QUEUE_SECONDS, Settings
from diffaec.live.stream_state import STATE_FILE


def _for_channels(engine: Engine, channels: int) -> Engine:
    if channels not in (1, 2):
        raise ValueError(f"far_channels must be 1 or 2, got {channels!r}")
    if channels == engine.far_channels:
        return engine
    if changed := engine.reconfigured(far_channels=int(channels)):
        return changed
    if channels == 1:
        raise ValueError("this model takes a far end of two channels: leave far_channels out, or give 2")
    warnings.warn("this model takes a far end of one channel, so the two are mixed and more echo stays", stacklevel=4)
    return engine


class StreamBase:
    """One call or a batch of calls. The first chunk sets the batch shape.

    Attributes:
        engine: "native", "onnx" or "torch".
    """

    sample_rate = SAMPLE_RATE

    def __init__(
        self,
        engine: Engine,
        sample_rate: int = SAMPLE_RATE,
        hold_ms: float | None = None,
        queue_seconds: float = QUEUE_SECONDS,
        far_rate: int | None = None,
        far_channels: int | None = None,
        noise_reduction_db: float | None = None,
        output: str = "near",
    ) -> None:
        channels = engine.far_channels if far_channels is None else far_channels
        engine, far_rate = _for_channels(engine, channels), sample_rate if far_rate is None else far_rate
        settings = Settings(engine.block, sample_rate, far_rate, int(channels), hold_ms, queue_seconds, output)
        self._settings = settings
        self.engine, self.sample_rate, self._idle_latency = engine.name, settings.rate, settings.latency
        self.far_rate, self.far_channels = settings.far_rate, settings.far_channels
        native = NativeCalls(engine, settings) if isinstance(engine, NativeEngine) else None
        engine = cast(Engine, Linear(engine)) if settings.is_linear else engine
        self._calls: Calls = native or PythonCalls(engine, settings)
        self._engine, self._cold_lines = engine, self._calls.get()[0]
        self._batch: tuple[int, ...] | None = None
        self._shortcut = native if (self.far_rate, channels) == (self.sample_rate, 1) else None
        self._playing, self._has_dropped = threading.Lock(), False
        self._last: Any = np.zeros(0, engine.dtype)  # a chunk of the microphone, for its kind
        if noise_reduction_db is not None:
            self.noise_reduction_db = noise_reduction_db

    @property
    def latency(self) -> int:
        """By how many samples the result is later than the microphone. After `flush`, it is that of the ended call."""
        return self._idle_latency if self._batch is None else self._settings.latency + self._calls.held()

    @property
    def noise_reduction_db(self) -> float | None:
        """The most by which the room is lowered. Set it between two chunks; it holds for all calls, also after a reset.

        With one result, or with the linear output, it is None, and a number is refused.
        """
        return self._engine.noise_reduction_db

    @noise_reduction_db.setter
    def noise_reduction_db(self, db: float) -> None:
        self._engine.set_noise_reduction(db)
        self._calls.follow_engine()

    def __reduce_ex__(self, protocol: Any) -> Any:
        raise TypeError("a stream cannot be copied or pickled: load its state_dict() into a new one")

    def process(self, mic: Any, far: Any) -> Any:
        """Take the next samples (..., time) of both signals, and return as many of the result, in the same form.

        Several microphones may share one far end (time,). A chunk that is refused leaves the stream as it was.
        """
        # The commonest chunks, by the shortest way: sorting out their form would cost a tenth of the whole.
        if self._shortcut and self._batch == ():
            if formats.are_plain(mic, far) and len(mic) <= SHORT:
                self._last = mic
                return self._shortcut.process_row(mic, far)
            if type(mic) is type(far) is bytes and len(mic) == len(far) <= SHORT and not len(mic) % 2:
                self._last = mic
                return self._shortcut.process_bytes(mic, far)
        mics, fars = formats.as_array("mic", mic), self._far_frames(far)
        if mics.dtype.kind != fars.dtype.kind:
            raise TypeError(f"expected both floating point or both int16, got {mics.dtype} and {fars.dtype}")
        batch = self._batch_of(mics)
        calls, samples = math.prod(batch), mics.size // math.prod(batch)
        fars = self._paired(fars, mics.shape, batch, samples)
        formats.check_finite("mic", mics)
        self._begin(batch)
        return self._in_kind(mic, mics, self._calls.process(mics.reshape(calls, samples), fars))

    def _far_frames(self, far: Any) -> np.ndarray:
        """(..., channels)."""
        frames = formats.stereo_frames(far) if self.far_channels == 2 else formats.as_array("far", far)[..., None]
        formats.check_finite("far", frames)
        return frames

    def _paired(self, far: np.ndarray, like: tuple[int, ...], batch: tuple[int, ...], samples: int) -> np.ndarray:
        """The far end as (calls, time, channels), if it fits a chunk of the microphone with the shape `like`."""
        settings, shape, calls = self._settings, far.shape[:-1], math.prod(batch)
        rates = settings.far_rate, settings.rate
        wanted = -(-samples * rates[0] // rates[1]) if self._batch is None else self._calls.far_wanted(samples)
        is_column = shape[1:] == (1,) and shape[:1] != batch
        rows, frames = ((), shape[0]) if is_column else (shape[:-1], math.prod(shape[-1:]))
        fits = not rows or (len(rows) == len(batch) and all(a in (1, b) for a, b in zip(rows, batch, strict=True)))
        if shape and fits and abs(frames - wanted) <= settings.slack and (samples or not frames):
            each = frames, settings.far_channels
            return np.broadcast_to(far.reshape(*rows, *each), (*batch, *each)).reshape(calls, *each)
        if settings.slack:
            raise ValueError(
                f"expected far to last as long as mic: {wanted} samples at {rates[0]} Hz for {samples} at {rates[1]} "
                f"Hz, but got the shape {shape}. For chunks of unrelated sizes, use `play` and `capture`"
            )
        raise ValueError(
            f"expected mic and far to have the same shape (..., time), or one far end for all, got {like} and {shape}"
        )

    def play(self, far: Any) -> None:
        """Queue what the loudspeaker is about to play, for `capture`. Any thread may call this."""
        frames = self._far_frames(far)
        if frames.ndim == 1 or frames.size // self.far_channels not in frames.shape[:-1]:
            raise ValueError(f"expected one channel of the far end, got a chunk of shape {frames.shape[:-1]}")
        with self._playing:
            is_first_loss = self._calls.play(frames.reshape(-1, self.far_channels)) and not self._has_dropped
            self._has_dropped |= bool(is_first_loss)
        if is_first_loss:
            warnings.warn("the far end's queue is full; is `capture` running? See `queue_seconds`", stacklevel=2)

    def capture(self, mic: Any) -> Any:
        """`process`, with as much of the queue as it needs; silence if that is empty. A batch shares the far end."""
        mics = formats.as_array("mic", mic)
        batch = self._batch_of(mics)
        formats.check_finite("mic", mics)
        self._begin(batch)
        return self._in_kind(mic, mics, self._calls.capture(mics.reshape(math.prod(batch), -1)))

    def clear(self) -> None:
        """Drop what is queued, as when playback is interrupted. Any thread may call this."""
        with self._playing:
            self._calls.clear()

    def stats(self) -> dict[str, Any]:
        """How the call is going; of a batch, the first. docs/live.md explains the keys."""
        return self._calls.stats()

    def _batch_of(self, mics: np.ndarray) -> tuple[int, ...]:
        if mics.ndim == 0:
            raise ValueError("expected mic and far to have the same shape (..., time), got single numbers")
        known, batch = self._batch, formats.batch_shape(mics.shape, self._batch)
        if batch != known and (known is not None or 0 in batch):
            wanted = "at least one call" if known is None else f"the batch shape {known} of the first chunk"
            raise ValueError(f"expected {wanted}, got a chunk of shape {mics.shape}")
        return batch

    def _begin(self, batch: tuple[int, ...]) -> None:
        if self._batch is None and math.prod(batch) > 1:  # a stream that has not begun holds one cold call
            self._calls.begin(math.prod(batch))
        self._batch = batch

    def _in_kind(self, given: Any, like: np.ndarray, near: np.ndarray) -> Any:
        """`like` is the chunk `given`, as an array."""
        self._last = like if given is like or not formats.is_bytes(given) else b""
        return near.tobytes() if isinstance(self._last, bytes) else near.reshape(like.shape)

    def flush(self) -> Any:
        """End the calls: return the last `latency` samples of the result, and start cold again."""
        batch, is_bytes = self._batch or (), isinstance(self._last, bytes)
        latency = self._settings.latency + self._calls.held()
        silence = np.zeros((math.prod(batch), latency), np.int16 if is_bytes else self._last.dtype)
        self._calls.fix_hold()
        near = self._calls.capture(silence)  # a microphone that is held back still has its echo
        self.reset()
        self._idle_latency = latency
        if is_bytes:
            return near.tobytes()
        return near.reshape((-1, 1) if self._last.ndim == 2 and not batch else (*batch, -1))

    def reset(self, call: int | tuple[int, ...] | None = None) -> None:
        """Start the call at one index of the batch anew, or with no index the whole stream and its queue."""
        if call is None:
            self._calls.begin(1)
            self._batch, self._idle_latency = None, self._settings.latency
            self.clear()
        elif (batch := self._batch) is not None:
            try:
                rows = np.arange(math.prod(batch)).reshape(batch or (1,))[call]
            except IndexError as error:
                raise IndexError(f"there is no call {call} in a batch of shape {batch}") from error
            lines, state = self._calls.get()
            for name, cold in self._engine.cold(1).items():
                state[name][rows] = cold[0]
            for name in lines.keys() - stream_state.COMMON:
                lines[name][rows] = 0
            self._calls.set(lines, state)
            if (rows == 0).any():
                self._calls.forget_stats()

    def state_dict(self) -> Arrays:
        """A copy of all that the stream remembers but its queue and its settings, with a format version."""
        if self._batch is None:
            return stream_state.empty()
        return stream_state.pack(self._settings, self._batch, *self._calls.get())

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        """Go on from `state_dict()` of a stream on any engine, with the same rates, hold and config."""
        found = stream_state.unpack(saved, self._settings, self._cold_lines, self._engine.cold(1))
        if found is None:
            return self.reset()
        batch, lines, state = found
        self._calls.begin(math.prod(batch))
        self._calls.set(lines, state)
        self._batch = batch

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

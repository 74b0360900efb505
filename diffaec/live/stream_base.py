"""Chunks of any size in, blocks to the canceller, chunks of the same size out. Needs no torch."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from diffaec.config import SAMPLE_RATE
from diffaec.errors import FileError, PathName
from diffaec.storage.tensor_file import TensorFile, version_problem

STATE_FILE = TensorFile("stream state", 1)
LOUDEST = 1e6  # far above any audio; the squares of much larger samples would overflow float32
Arrays = dict[str, np.ndarray]


def _windows(rows: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """`length` samples of each row (calls, time) from its own start, repeating the last where it runs out."""
    index = np.minimum(starts[:, None] + np.arange(length), rows.shape[-1] - 1)
    return np.take_along_axis(rows, index, -1)


class StreamBase:
    """One call or a batch of calls. The first chunk sets the batch shape.

    Attributes:
        latency: by how many samples the output is later than the input. Up to a block less one sample must
            be collected, and overlap-add takes one block more.
    """

    sample_rate = SAMPLE_RATE

    def __init__(self, block: int, dtype: Any = np.float32) -> None:
        self.latency = 2 * block - 1
        self._block, self._dtype = block, dtype
        self._batch: tuple[int, ...] | None = None
        # Each call counts its own blocks, so that one which is reset is exactly a new call.
        self._waiting = np.zeros(0, np.int64)  # (calls,); input samples that are not yet a block
        self._tails = np.zeros((3, 0, block), dtype)  # the last samples of mic, far and the output

    def _cold(self, calls: int) -> Arrays:
        """The canceller's state before any input: real arrays (calls, ...) by name."""
        raise NotImplementedError

    def _get(self) -> Arrays:
        raise NotImplementedError

    def _set(self, state: Arrays) -> None:
        raise NotImplementedError

    def _advance(self, mic: np.ndarray, far: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        """Process each call's first `blocks` (calls,) blocks. They differ by one at most."""
        raise NotImplementedError

    def process(self, mic: Any, far: Any) -> Any:
        """Take the next samples (..., time) of both signals, and return as many of the result.

        A chunk that is refused leaves the stream as it was.
        """
        mic, far = np.asarray(mic), np.asarray(far)
        self._check(mic, far)
        shape, size, block = mic.shape, mic.shape[-1], self._block
        if self._batch is None:
            self._begin(shape[:-1])
        calls = len(self._waiting)
        mic, far = mic.reshape(calls, size), far.reshape(calls, size)
        inputs = np.concatenate([self._tails[:2], (mic, far)], -1, dtype=self._dtype)
        blocks, waiting = np.divmod(self._waiting + size, block)
        samples, first = block * int(blocks.max()), int(self._waiting[0])
        in_step = calls == 1 or bool((self._waiting == first).all())

        def cut(rows: np.ndarray, start: Any, length: int) -> np.ndarray:
            return rows[:, start[0] : start[0] + length] if in_step else _windows(rows, start, length)

        made = self._tails[2]
        if samples:
            start = block - self._waiting
            near = self._advance(cut(inputs[0], start, samples), cut(inputs[1], start, samples), blocks)
            made = np.concatenate([made, near], -1)
        result = cut(made, self._waiting + 1, size).reshape(shape).copy()
        self._tails[:2], self._tails[2] = inputs[..., size:], cut(made, blocks * block, block)
        self._waiting = waiting
        return result

    def flush(self) -> Any:
        """End the calls: return the last `latency` samples of the result, and start cold again."""
        silence = np.zeros((*(self._batch or ()), self.latency), self._dtype)
        rest = StreamBase.process(self, silence, silence)
        self.reset()
        return rest

    def reset(self, call: int | tuple[int, ...] | None = None) -> None:
        """Start the call at one index of the batch anew, or with no index all of them."""
        if call is None:
            self._batch = None
        elif self._batch is not None:
            try:
                rows = np.arange(len(self._waiting)).reshape(self._batch or (1,))[call]
            except IndexError as error:
                raise IndexError(f"there is no call {call} in a batch of shape {self._batch}") from error
            state = self._get()
            for name, cold in self._cold(1).items():
                state[name][rows] = cold[0]
            self._set(state)
            self._waiting[rows], self._tails[:, rows] = 0, 0

    def state_dict(self) -> Arrays:
        """A copy of all that the stream remembers, with a format version."""
        version = {"format_version": np.array(STATE_FILE.version)}
        if self._batch is None:
            return version
        own = {
            "batch": np.array(self._batch, np.int64),
            "waiting": self._waiting.copy(),
            "tails": self._tails.copy(),
        }
        return version | own | {f"state.{name}": array for name, array in self._get().items()}

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        """Go on from `state_dict()` of a stream, torch or exported, of the same architecture and config."""
        if "format_version" not in saved:
            raise ValueError("the state has no format_version, so it is not a stream's")
        if problem := version_problem(int(saved["format_version"]), STATE_FILE.version):
            raise ValueError(f"the state {problem}")
        if len(saved) == 1:
            return self.reset()
        batch = tuple(int(size) for size in saved.get("batch", ()))
        calls = math.prod(batch)
        expected = {"waiting": (calls,), "tails": (3, calls, self._block)}
        cold = self._cold(1)
        expected |= {f"state.{name}": (calls, *array.shape[1:]) for name, array in cold.items()}
        for name, shape in expected.items():
            if name not in saved or np.shape(saved[name]) != shape:
                raise ValueError(f"the state is of another model: expected {name} of shape {shape}")
            if np.isnan(saved[name]).any():
                raise ValueError(f"the state is damaged: {name} holds NaN")
        waiting = np.array(saved["waiting"], np.int64)
        if not calls or waiting.min() < 0 or waiting.max() >= self._block:
            raise ValueError("the state is damaged: its count of waiting samples is out of range")
        self._set({name: np.array(saved[f"state.{name}"], array.dtype) for name, array in cold.items()})
        self._batch, self._waiting, self._tails = batch, waiting, np.array(saved["tails"], self._dtype)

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

    def _begin(self, batch: tuple[int, ...]) -> None:
        calls = math.prod(batch)
        self._set(self._cold(calls))
        self._batch, self._waiting = batch, np.zeros(calls, np.int64)
        self._tails = np.zeros((3, calls, self._block), self._dtype)

    def _check(self, mic: np.ndarray, far: np.ndarray) -> None:
        if mic.shape != far.shape or mic.ndim == 0:
            raise ValueError(
                f"expected mic and far to have the same shape (..., time), got {mic.shape} and {far.shape}"
            )
        if 0 in mic.shape[:-1] or self._batch not in (None, mic.shape[:-1]):
            wanted = "at least one call" if self._batch is None else f"the batch shape {self._batch} of the first chunk"
            raise ValueError(f"expected {wanted}, got a chunk of shape {mic.shape}")
        for name, signal in (("mic", mic), ("far", far)):
            if signal.dtype.kind != "f":
                raise TypeError(f"expected {name} to be floating point with full scale at 1.0, got {signal.dtype}")
            if not float(np.abs(signal).max(initial=0)) <= LOUDEST:
                raise ValueError(f"{name} holds NaN or infinite samples, or ones beyond ±{LOUDEST:g}")

"""The device canceller in C, through ctypes, which releases the GIL. The sources are in `c/`."""

import ctypes
import functools
import math
import weakref
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from diffaec import layout
from diffaec.config import NOISE_REDUCTION_DB, DeviceConfig, checked_noise_reduction
from diffaec.earlier.configs import FIRST_DEFAULTS
from diffaec.errors import FileError, PathName
from diffaec.live.engine import Arrays, Engine, Results
from diffaec.storage.shipped import MODEL_FILE

_POINTER, _INT, _SIZE, _TEXT = ctypes.c_void_p, ctypes.c_int, ctypes.c_size_t, ctypes.c_char_p
_FUNCTIONS: dict[str, tuple[Any, ...]] = {  # the result, then the arguments, as in diffaec.h
    "model_open": (_POINTER, _TEXT, _SIZE, _INT, _POINTER),
    "model_free": (None, _POINTER),
    "block": (_INT, _POINTER),
    "far_channels": (_INT, _POINTER),
    "instructions": (_TEXT, _POINTER),
    "call_new": (_POINTER, _POINTER),
    "call_free": (None, _POINTER),
    "call_bytes": (_SIZE, _POINTER),
    "comfort_noise": (None, _POINTER, _INT),
    "linear_output": (None, _POINTER, _INT),
    "noise_reduction": (_INT, _POINTER, ctypes.c_double),
    "process": (None, _POINTER, _POINTER, _POINTER, _POINTER, _SIZE),
    "process_in_detail": (None, _POINTER, _POINTER, _POINTER, _POINTER, _POINTER, _POINTER, _SIZE),  # in call.h
    "observe": (None, _POINTER, _POINTER, _POINTER, _POINTER, _POINTER, _SIZE),  # in call.h
    "state_field": (_TEXT, _POINTER, _INT, _POINTER),
    "state_get": (None, _POINTER, _INT, _POINTER),
    "state_set": (None, _POINTER, _INT, _POINTER),
    "model_limit": (None, _POINTER, _TEXT),  # in model.h
    "stream_new": (_POINTER, _POINTER, _POINTER, _POINTER),
    "stream_free": (None, _POINTER),
    "stream_latency": (_SIZE, _POINTER),
    "stream_call": (_POINTER, _POINTER),
    "stream_far_wanted": (ctypes.c_ssize_t, _POINTER, _SIZE),
    **dict.fromkeys(
        ("stream_process", "stream_process_int16"), (_INT, _POINTER, _POINTER, _SIZE, _POINTER, _SIZE, _POINTER)
    ),
    **dict.fromkeys(("stream_capture", "stream_capture_int16"), (None, _POINTER, _POINTER, _SIZE, _POINTER)),
    **dict.fromkeys(("stream_play", "stream_play_int16"), (_SIZE, _POINTER, _POINTER, _SIZE)),
    "stream_clear": (None, _POINTER),
    "stream_stats": (None, _POINTER, _POINTER),
    "stream_field": (_TEXT, _POINTER, _INT, _POINTER),
    "stream_get": (None, _POINTER, _INT, _POINTER),
    "stream_set": (None, _POINTER, _INT, _POINTER),
    "stream_restart": (None, _POINTER),  # these four in stream.h
    "stream_fix_hold": (None, _POINTER),
    "stream_forget_stats": (None, _POINTER),
    "stream_take": (None, _POINTER, _POINTER, _SIZE, _POINTER, _SIZE),
}


DECLINED = "is not for this native engine"  # as in diffaec.h


class Declined(FileError):
    """The file may be sound, but asks for a network, a revision or a config field that the C code lacks."""


@functools.cache
def library() -> Any:
    """None if the package was installed without a compiler."""
    spec = find_spec("diffaec.live._library")
    if spec is None:
        return None
    loaded = ctypes.CDLL(spec.origin)
    for name, (result, *arguments) in _FUNCTIONS.items():
        function = getattr(loaded, f"diffaec_{name}")
        function.restype, function.argtypes = result, arguments
    return loaded


class _Model:
    def __init__(self, path: PathName, stored: bytes, most: str) -> None:
        cause = _TEXT()
        self.pointer = library().diffaec_model_open(stored, len(stored), most == "plain", ctypes.byref(cause))
        if not self.pointer:
            text = (cause.value or b"").decode()
            raise (Declined if text.startswith(DECLINED) else FileError)(path, text)
        weakref.finalize(self, library().diffaec_model_free, self.pointer).atexit = False  # a callback may still run
        library().diffaec_model_limit(self.pointer, most.encode())


# Streams of one model share its weights, which then stay in the processor's cache.
_models: weakref.WeakValueDictionary[tuple[bytes, str], _Model] = weakref.WeakValueDictionary()


class _Call:
    def __init__(self, model: _Model, comfort_noise: bool) -> None:
        self.model, self.pointer = model, library().diffaec_call_new(model.pointer)
        if not self.pointer:
            raise MemoryError("there is no memory for another call")
        weakref.finalize(self, library().diffaec_call_free, self.pointer).atexit = False
        library().diffaec_comfort_noise(self.pointer, comfort_noise)


Field = tuple[int, tuple[int, ...]]  # the index and the shape of one of a state's arrays


def read_state(calls: list[int], index: int, shape: tuple[int, ...]) -> np.ndarray:
    values = np.empty((len(calls), *shape), np.float32)
    for call, row in zip(calls, values, strict=True):
        library().diffaec_state_get(call, index, row.ctypes.data)
    return values


def write_state(calls: list[int], fields: dict[str, Field], state: Arrays) -> None:
    for name, (index, shape) in fields.items():
        values = np.ascontiguousarray(state[name], np.float32).reshape(len(calls), *shape)
        for call, row in zip(calls, values, strict=True):
            library().diffaec_state_set(call, index, row.ctypes.data)


class NativeEngine(Engine):
    name = "native"
    dtype: Any = np.float32

    def __init__(self, path: PathName, comfort_noise: bool = True, most: str = "", stored: bytes | None = None) -> None:
        """`most` keeps to the "plain" or the "avx2" code. `stored` stands for the file's bytes."""
        self._path, self._most, stored = path, most, stored or Path(path).read_bytes()
        self._stored = stored
        self.model = _models[stored, most] = _models.get((stored, most)) or _Model(path, stored, most)
        self.comfort_noise = comfort_noise
        self.block: int = library().diffaec_block(self.model.pointer)
        self.far_channels: int = library().diffaec_far_channels(self.model.pointer)
        self.instructions: str = library().diffaec_instructions(self.model.pointer).decode()
        self._calls = [_Call(self.model, comfort_noise)]
        self.bytes_per_call: int = library().diffaec_call_bytes(self._calls[0].pointer)
        self.fields: dict[str, Field] = {}
        shape = (_INT * 3)()
        while name := library().diffaec_state_field(self._calls[0].pointer, len(self.fields), shape):
            self.fields[name.decode()] = len(self.fields), tuple(filter(None, shape))
        self._noise_reduction_db = NOISE_REDUCTION_DB if layout.ECHO_ONLY.name in self.fields else None

    @property
    def noise_reduction_db(self) -> float | None:
        return self._noise_reduction_db

    def set_noise_reduction(self, db: float) -> None:
        self._noise_reduction_db = checked_noise_reduction(db, self._noise_reduction_db is not None)
        for call in self._calls:
            self.configure(call.pointer)

    def configure(self, call: int) -> None:
        """Give a `diffaec_call` this engine's settings."""
        library().diffaec_comfort_noise(call, self.comfort_noise)
        if self._noise_reduction_db is not None:
            library().diffaec_noise_reduction(call, self._noise_reduction_db)

    @functools.cached_property
    def config(self) -> DeviceConfig:
        fields = MODEL_FILE.header_of(self._stored)["model"]
        return DeviceConfig(
            **FIRST_DEFAULTS | {name: value for name, value in fields.items() if name != "architecture"}
        )

    def reconfigured(self, **changes: Any) -> "NativeEngine":
        arrays = safetensors.numpy.load(self._stored)
        stored = MODEL_FILE.to_bytes(arrays, {"model": MODEL_FILE.header_of(self._stored)["model"] | changes})
        changed = NativeEngine(self._path, self.comfort_noise, self._most, stored)
        if self._noise_reduction_db is not None:
            changed.set_noise_reduction(self._noise_reduction_db)
        return changed

    def cold(self, calls: int) -> Arrays:
        new = _Call(self.model, self.comfort_noise)
        return {name: read_state([new.pointer] * calls, *field) for name, field in self.fields.items()}

    def get(self) -> Arrays:
        return {name: self.peek(name) for name in self.fields}

    def peek(self, name: str) -> np.ndarray:
        return read_state([call.pointer for call in self._calls], *self.fields[name])

    def set(self, state: Arrays) -> None:
        calls = [_Call(self.model, self.comfort_noise) for _ in state[layout.MIC.name]]
        write_state([call.pointer for call in calls], self.fields, state)
        for call in calls:
            self.configure(call.pointer)
        self._calls = calls

    def observe(self, mic: np.ndarray, far: np.ndarray) -> np.ndarray:
        """Run one call (time,) from a cold start. Returns the arrays of `layout.OBSERVED`, flat: (blocks, values)."""
        values = sum(math.prod(shape) for _, shape in layout.shapes(layout.OBSERVED, self.config))
        record = np.zeros((len(mic) // self.block, values), np.float32)
        call = _Call(self.model, comfort_noise=False)
        rows = [*(np.ascontiguousarray(signal, np.float32) for signal in (mic, far)), np.empty(len(mic), np.float32)]
        library().diffaec_observe(call.pointer, *(row.ctypes.data for row in (*rows, record)), len(record))
        return record

    def results(self, mic: np.ndarray, far: np.ndarray, blocks: np.ndarray | None = None) -> Results:
        results = Results(*np.zeros((3, *mic.shape), np.float32))
        for index, call in enumerate(self._calls):
            rows = [np.ascontiguousarray(signal[index].T, np.float32) for signal in (mic, far, *results)]
            count = min(len(rows[0]), rows[1].size // self.far_channels) // self.block
            count = count if blocks is None else min(count, int(blocks[index]))
            library().diffaec_process_in_detail(call.pointer, *(row.ctypes.data for row in rows), count)
        return results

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
from diffaec.config import DeviceConfig
from diffaec.errors import FileError, PathName
from diffaec.live.engine import Arrays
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
    "process": (None, _POINTER, _POINTER, _POINTER, _POINTER, _SIZE),
    "process_with_error": (None, _POINTER, _POINTER, _POINTER, _POINTER, _POINTER, _SIZE),
    "observe": (None, _POINTER, _POINTER, _POINTER, _POINTER, _POINTER, _SIZE),  # in call.h
    "state_field": (_TEXT, _POINTER, _INT, _POINTER),
    "state_get": (None, _POINTER, _INT, _POINTER),
    "state_set": (None, _POINTER, _INT, _POINTER),
}


DECLINED = "is not for this native engine"  # as in diffaec.h


class Declined(FileError):
    """The file may be sound, but asks for a network, a revision or a config field that the C code lacks."""


@functools.cache
def library() -> Any:
    """None if the package was installed without a compiler."""
    spec = find_spec("diffaec.live._engine")
    if spec is None:
        return None
    loaded = ctypes.CDLL(spec.origin)
    for name, (result, *arguments) in _FUNCTIONS.items():
        function = getattr(loaded, f"diffaec_{name}")
        function.restype, function.argtypes = result, arguments
    return loaded


class _Model:
    def __init__(self, path: PathName, stored: bytes, plain: bool) -> None:
        cause = _TEXT()
        self.pointer = library().diffaec_model_open(stored, len(stored), plain, ctypes.byref(cause))
        if not self.pointer:
            text = (cause.value or b"").decode()
            raise (Declined if text.startswith(DECLINED) else FileError)(path, text)
        weakref.finalize(self, library().diffaec_model_free, self.pointer).atexit = False  # a callback may still run


# Streams of one model share its weights, which then stay in the processor's cache.
_models: weakref.WeakValueDictionary[tuple[bytes, bool], _Model] = weakref.WeakValueDictionary()


class _Call:
    def __init__(self, model: _Model, comfort_noise: bool) -> None:
        self.model, self.pointer = model, library().diffaec_call_new(model.pointer)
        if not self.pointer:
            raise MemoryError("there is no memory for another call")
        weakref.finalize(self, library().diffaec_call_free, self.pointer).atexit = False
        library().diffaec_comfort_noise(self.pointer, comfort_noise)


class NativeEngine:
    name = "native"
    dtype: Any = np.float32

    def __init__(
        self, path: PathName, comfort_noise: bool = True, plain: bool = False, stored: bytes | None = None
    ) -> None:
        """`plain` keeps to the code without vector instructions. `stored` stands for the file's bytes."""
        self._path, self._plain, stored = path, plain, stored or Path(path).read_bytes()
        self._stored = stored
        self._model = _models[stored, plain] = _models.get((stored, plain)) or _Model(path, stored, plain)
        self._comfort_noise, self._process = comfort_noise, library().diffaec_process
        self.block: int = library().diffaec_block(self._model.pointer)
        self.far_channels: int = library().diffaec_far_channels(self._model.pointer)
        self.instructions: str = library().diffaec_instructions(self._model.pointer).decode()
        self._calls = [_Call(self._model, comfort_noise)]
        self.bytes_per_call: int = library().diffaec_call_bytes(self._calls[0].pointer)
        self._fields: dict[str, tuple[int, tuple[int, ...]]] = {}
        shape = (_INT * 3)()
        while name := library().diffaec_state_field(self._calls[0].pointer, len(self._fields), shape):
            self._fields[name.decode()] = len(self._fields), tuple(filter(None, shape))
        # Asking an array for its address takes longer than copying a block.
        self._mic, self._far, self._near = buffers = np.zeros((3, 1, self.block), np.float32)
        self._addresses = [buffer.ctypes.data for buffer in buffers]

    @functools.cached_property
    def config(self) -> DeviceConfig:
        fields = MODEL_FILE.header_of(self._stored)["model"]
        return DeviceConfig(**{name: value for name, value in fields.items() if name != "architecture"})

    def reconfigured(self, **changes: Any) -> "NativeEngine":
        arrays = safetensors.numpy.load(self._stored)
        stored = MODEL_FILE.to_bytes(arrays, {"model": MODEL_FILE.header_of(self._stored)["model"] | changes})
        return NativeEngine(self._path, self._comfort_noise, self._plain, stored)

    def _read(self, calls: list[_Call], name: str) -> np.ndarray:
        index, shape = self._fields[name]
        values = np.empty((len(calls), *shape), np.float32)
        for call, row in zip(calls, values, strict=True):
            library().diffaec_state_get(call.pointer, index, row.ctypes.data)
        return values

    def cold(self, calls: int) -> Arrays:
        new = [_Call(self._model, self._comfort_noise)] * calls
        return {name: self._read(new, name) for name in self._fields}

    def get(self) -> Arrays:
        return {name: self.peek(name) for name in self._fields}

    def peek(self, name: str) -> np.ndarray:
        return self._read(self._calls, name)

    def set(self, state: Arrays) -> None:
        calls = [_Call(self._model, self._comfort_noise) for _ in state[layout.MIC.name]]
        for name, (index, shape) in self._fields.items():
            values = np.ascontiguousarray(state[name], np.float32).reshape(len(calls), *shape)
            for call, row in zip(calls, values, strict=True):
                library().diffaec_state_set(call.pointer, index, row.ctypes.data)
        self._calls = calls

    def advance(self, mic: np.ndarray, far: np.ndarray, blocks: np.ndarray | None = None) -> np.ndarray:
        if mic.shape == self._mic.shape and self.far_channels == 1:
            call, self._mic[...], self._far[...] = self._calls[0], mic, far
            self._process(call.pointer, *self._addresses, 1)
            return self._near.copy()
        return self.run(mic, far, blocks)[0]

    def observe(self, mic: np.ndarray, far: np.ndarray) -> np.ndarray:
        """Run one call (time,) from a cold start. Returns the arrays of `layout.OBSERVED`, flat: (blocks, values)."""
        values = sum(math.prod(shape) for _, shape in layout.shapes(layout.OBSERVED, self.config))
        record = np.zeros((len(mic) // self.block, values), np.float32)
        call = _Call(self._model, comfort_noise=False)
        rows = [*(np.ascontiguousarray(signal, np.float32) for signal in (mic, far)), np.empty(len(mic), np.float32)]
        library().diffaec_observe(call.pointer, *(row.ctypes.data for row in (*rows, record)), len(record))
        return record

    def run(self, mic: np.ndarray, far: np.ndarray, blocks: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        near, error = np.zeros((2, *mic.shape), np.float32)
        for index, call in enumerate(self._calls):
            rows = [np.ascontiguousarray(signal[index].T, np.float32) for signal in (mic, far, near, error)]
            count = min(len(rows[0]), rows[1].size // self.far_channels) // self.block
            count = count if blocks is None else min(count, int(blocks[index]))
            library().diffaec_process_with_error(call.pointer, *(row.ctypes.data for row in rows), count)
        return near, error

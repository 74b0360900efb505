"""An exported model, on ONNX Runtime."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from diffaec import layout
from diffaec.config import checked_noise_reduction
from diffaec.earlier.state_names import present_names
from diffaec.errors import FileError, PathName
from diffaec.live.engine import Arrays, Engine, Results
from diffaec.storage.files import check_readable
from diffaec.storage.tensor_file import TensorFile

EXPORT_FILE = TensorFile("export", 1)
SETTING = "noise_reduction_db"  # an export carries it along like a part of the state, so that it may be changed


def _open_session(path: PathName, threads: int) -> Any:
    try:
        import onnxruntime
    except ImportError as error:
        raise ImportError("an ONNX file needs ONNX Runtime: pip install onnxruntime") from error
    check_readable(path)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = threads, 3
    try:
        return onnxruntime.InferenceSession(Path(path).read_bytes(), options, providers=["CPUExecutionProvider"])
    except Exception as error:  # ONNX Runtime's errors share no narrower base
        raise FileError(path, f"is damaged, or is not a diffaec export ({error})") from error


class _Call:
    """One call's two sets of state buffers. Each step reads one and writes the other, so nothing is copied."""

    def __init__(self, session: Any, block: int, state: Arrays, names: dict[str, str]) -> None:
        self._session, self._names = session, names
        self._mic, self._near = np.zeros((2, 1, block), np.float32)
        self._far = np.zeros(session.get_inputs()[1].shape, np.float32)
        self._states = [
            {name: np.array(array, np.float32, order="C") for name, array in state.items()} for _ in range(2)
        ]
        self._bindings = [self._bind(*self._states), self._bind(*reversed(self._states))]
        self._turn = 0

    def _bind(self, before: Arrays, after: Arrays) -> Any:
        binding = self._session.io_binding()
        inputs = {"mic": self._mic, "far": self._far} | {
            f"state.{self._names[name]}": array for name, array in before.items()
        }
        outputs = {"near": self._near} | {f"next.{self._names[name]}": array for name, array in after.items()}
        for bind, arrays in ((binding.bind_input, inputs), (binding.bind_output, outputs)):
            for name, array in arrays.items():
                bind(name, "cpu", 0, np.float32, array.shape, array.ctypes.data)
        return binding

    @property
    def state(self) -> Arrays:
        return self._states[self._turn]

    def step(self, mic: np.ndarray, far: np.ndarray) -> np.ndarray:
        self._mic[0], self._far[0] = mic, far
        self._session.run_with_iobinding(self._bindings[self._turn])
        self._turn ^= 1
        return self._near[0]


class OnnxEngine(Engine):
    name = "onnx"
    dtype: Any = np.float32

    def __init__(self, path: PathName, comfort_noise: bool = True, threads: int = 1) -> None:
        self._session = _open_session(path, threads)
        metadata = self._session.get_modelmeta().custom_metadata_map
        EXPORT_FILE.check_identity(path, metadata)
        if not comfort_noise and metadata.get("comfort_noise") == "true":
            raise FileError(path, "has its comfort noise built in; export it with --no-comfort-noise")
        try:
            self.block = int(metadata["block"])
            self.far_channels = len(self._session.get_inputs()[1].shape) - 1
            fills = json.loads(metadata["initial_state"])
            shapes = {entry.name.removeprefix("state."): entry.shape for entry in self._session.get_inputs()[2:]}
            self._names = {name: own for own, name in present_names(shapes).items()}  # as the file has them
            self._initial = {
                name: np.full(shapes[own], float(fills[f"state.{own}"]), np.float32)
                for name, own in self._names.items()
            }
        except (IndexError, KeyError, TypeError, ValueError) as error:
            raise FileError(path, f"is damaged: its metadata cannot be read ({error})") from error
        self._calls: list[_Call] = []
        self._setting = {SETTING: self._initial.pop(SETTING)} if SETTING in self._initial else {}
        self._noise_reduction_db = float(fills[f"state.{SETTING}"]) if self._setting else None

    @property
    def noise_reduction_db(self) -> float | None:
        return self._noise_reduction_db

    def set_noise_reduction(self, db: float) -> None:
        self._noise_reduction_db = checked_noise_reduction(db, bool(self._setting))
        for state in (self._setting, *(call.state for call in self._calls)):
            state[SETTING][...] = min(db, np.finfo(np.float32).max.item())

    def reconfigured(self, **changes: Any) -> None:
        return None

    def cold(self, calls: int) -> Arrays:
        return {name: array.repeat(calls, 0) for name, array in self._initial.items()}

    def get(self) -> Arrays:
        return {name: self.peek(name) for name in self._initial}

    def peek(self, name: str) -> np.ndarray:
        return np.concatenate([call.state[name] for call in self._calls])

    def set(self, state: Arrays) -> None:
        count = len(next(iter(state.values())))
        rows = ({name: array[row : row + 1] for name, array in state.items()} for row in range(count))
        self._calls = [_Call(self._session, self.block, row | self._setting, self._names) for row in rows]

    def results(self, mic: np.ndarray, far: np.ndarray, blocks: np.ndarray | None = None) -> Results:
        near, error, echo_only = np.zeros((3, *mic.shape), np.float32)
        for row, call in enumerate(self._calls):
            for start in range(0, mic.shape[-1] if blocks is None else blocks[row] * self.block, self.block):
                part = np.s_[row, ..., start : start + self.block]
                near[part] = call.step(mic[part], far[part])
                error[part] = call.state.get(layout.ERROR.name, 0)
                echo_only[part] = call.state.get(layout.ECHO_ONLY.name, near[part])
        return Results(near, error, echo_only)

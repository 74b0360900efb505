"""What runs a model's `step` for a stream or a recording: C, ONNX Runtime or torch."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from diffaec import layout

Arrays = dict[str, np.ndarray]


class Results(NamedTuple):
    """Each is (calls, time)."""

    near: np.ndarray  # a block late
    error: np.ndarray  # of the linear filter; not late
    echo_only: np.ndarray  # as late as `near`, and the same as that for a model with one result


class Engine(Protocol):
    """A model, and the state of a batch of calls on it. A state is real arrays (calls, ...) by name."""

    name: str
    block: int
    far_channels: int  # with 2, each far end below is (calls, 2, time)
    dtype: Any

    @property
    def noise_reduction_db(self) -> float | None:
        """Of all its calls, present and future. None for a model with one result."""

    def set_noise_reduction(self, db: float) -> None:
        """Raises ValueError for a wrong number, or a model with one result."""

    def reconfigured(self, **changes: Any) -> "Engine | None":
        """The same weights under another config, if this engine can do that."""

    def cold(self, calls: int) -> Arrays:
        """The state before any input."""

    def get(self) -> Arrays:
        """A copy of the present state."""

    def peek(self, name: str) -> np.ndarray:
        """One array of it, not to be changed or kept."""

    def set(self, state: Arrays) -> None: ...

    def results(self, mic: np.ndarray, far: np.ndarray, blocks: np.ndarray | None = None) -> Results:
        """Of whole blocks (calls, time). `blocks` (calls,) may leave out a call's last."""

    def advance(self, mic: np.ndarray, far: np.ndarray) -> np.ndarray:
        return self.results(mic, far).near

    def run(self, mic: np.ndarray, far: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.results(mic, far)[:2]


class Linear:
    """An engine whose result is the linear filter's error. That is a block late too, so the latency is the same."""

    noise_reduction_db = None

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def __getattr__(self, name: str) -> Any:
        return getattr(self._engine, name)

    def set_noise_reduction(self, db: float) -> None:
        raise ValueError("the linear filter's error has no noise reduction to set")

    def reconfigured(self, **changes: Any) -> "Linear | None":
        changed = self._engine.reconfigured(**changes)
        return None if changed is None else Linear(changed)

    def results(self, mic: np.ndarray, far: np.ndarray, blocks: np.ndarray | None = None) -> Results:
        before = self._engine.peek(layout.ERROR.name).copy()
        error = self._engine.results(mic, far, blocks).error
        late = np.concatenate([before, error], -1)[:, : error.shape[-1]]
        return Results(late, error, late)

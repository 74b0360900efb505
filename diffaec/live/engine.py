"""What runs a model's `step` for a stream or a recording: C, ONNX Runtime or torch."""

from typing import Any, Protocol

import numpy as np

Arrays = dict[str, np.ndarray]


class Engine(Protocol):
    """A model, and the state of a batch of calls on it. A state is real arrays (calls, ...) by name."""

    name: str
    block: int
    far_channels: int  # with 2, each far end below is (calls, 2, time)
    dtype: Any

    def reconfigured(self, **changes: Any) -> "Engine | None":
        """The same weights under another config, if this engine can do that."""

    def cold(self, calls: int) -> Arrays:
        """The state before any input."""

    def get(self) -> Arrays:
        """A copy of the present state."""

    def peek(self, name: str) -> np.ndarray:
        """One array of it, not to be changed or kept."""

    def set(self, state: Arrays) -> None: ...

    def advance(self, mic: np.ndarray, far: np.ndarray, blocks: np.ndarray | None = None) -> np.ndarray:
        """The result for whole blocks (calls, time), a block late. `blocks` (calls,) may leave out a call's last."""

    def run(self, mic: np.ndarray, far: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`advance`, and also the linear filter's error, which is not late."""

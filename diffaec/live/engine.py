"""What runs a model's `step` for a stream or a recording: C, ONNX Runtime or torch."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

Arrays = dict[str, np.ndarray]

# The parts of a device canceller's state that a larger config lengthens, and those that a stored state may lack.
GROWING = (
    "adaptive.filter.far",
    "adaptive.filter.weights",
    "adaptive.filter.uncertainty",
    "delay.far_",
    "delay.cross.",
    "delay.chance",
)
OPTIONAL = (
    "adaptive.filter.precision",
    "kalman.filter.precision",
    "adaptive.slow.",
    "delay.shapes.",
    "delay.reverse.",
    "played",
    "holes.",
    "leakage.",
    "floor.",
    "replies.",
    "seeds",
    "talker",
)


class Engine(Protocol):
    """A model, and the state of a batch of calls on it. A state is real arrays (calls, ...) by name."""

    name: str
    block: int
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


def fit_state(saved: Mapping[str, Any], cold: Arrays) -> Arrays:
    """`saved` in the layout of `cold`. A device canceller's state also fits a model that has grown from it."""
    fitted = {}
    for name, first in cold.items():
        fitted[name] = first.copy()
        if name not in saved and name.startswith(OPTIONAL):
            continue
        values = np.asarray(saved.get(name, ()))
        shorter = name.startswith(GROWING) and values.ndim == first.ndim and 0 < values.shape[1] < first.shape[1]
        target = fitted[name][:, : values.shape[1]] if shorter else fitted[name]
        if values.shape != target.shape:
            raise ValueError(f"the state is of another model: expected state.{name} of shape {first.shape}")
        if np.isnan(values).any():
            raise ValueError(f"the state is damaged: state.{name} holds NaN")
        target[...] = values
    return fitted

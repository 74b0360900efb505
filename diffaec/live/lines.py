"""All that a stream remembers outside its engine: named arrays of floats, each led by the calls."""

from typing import Any

import numpy as np


class Lines(dict[str, np.ndarray]):
    def __init__(self, calls: int, dtype: Any) -> None:
        self.calls, self.dtype = calls, dtype

    def add(self, name: str, *shape: int) -> None:
        self[name] = np.zeros((self.calls, *shape), self.dtype)

    def ahead_of(self, name: str, chunk: np.ndarray) -> np.ndarray:
        """The remembered samples, then `chunk` (calls, ..., time); whose end is remembered in their place."""
        joined = np.concatenate([self[name], chunk], -1, dtype=self.dtype)
        self[name] = joined[..., chunk.shape[-1] :]
        return joined

    def count(self, name: str) -> int:
        """One that is the same for all calls."""
        return int(self[name][0, 0])

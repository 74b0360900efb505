"""Signals too long for memory, in temporary files that vanish with the process."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

Reader = Callable[[int, int], np.ndarray]  # from a start and a count to so many frames, with zeros past either end


class Spool:
    """Frames of `width` float32 values each, to be written and read anywhere."""

    def __init__(self, folder: Path, width: int) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 (`close` closes it)
        self.width, self.frames = width, 0

    def write(self, start: int, frames: np.ndarray) -> None:
        """What lies before frame 0 is dropped."""
        frames, start = frames[max(0, -start) :], max(0, start)
        self._file.seek(4 * self.width * start)
        self._file.write(np.ascontiguousarray(frames, np.float32).ravel().data)
        self.frames = max(self.frames, start + len(frames))

    def append(self, frames: np.ndarray) -> None:
        self.write(self.frames, frames)

    def read(self, start: int, count: int) -> np.ndarray:
        frames = np.zeros((count, self.width), np.float32)
        if start + count > 0 and start < self.frames:
            self._file.seek(4 * self.width * max(0, start))
            self._file.readinto(frames[max(0, -start) :].ravel().data)
        return frames

    def close(self) -> None:
        self._file.close()

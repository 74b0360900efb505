"""The far end, between the thread that plays it and the one that captures its echo."""

import numpy as np

PAST_SECONDS = 3  # of what has been taken stay readable


class FarQueue:
    """A ring for one thread that puts and one that takes. Places are counted from the stream's start."""

    def __init__(self, rate: int, channels: int, limit: int) -> None:
        self._ring, self._limit = np.zeros((limit + PAST_SECONDS * rate, channels), np.float32), limit
        self.end = self._taken = self._cleared = PAST_SECONDS * rate
        self.dropped = 0

    @property
    def head(self) -> int:
        return max(self._taken, self._cleared)

    @property
    def length(self) -> int:
        head = self.head  # first, since it never passes the end
        return self.end - head

    def put(self, frames: np.ndarray) -> int:
        """Returns how many of `frames` (time, channels) did not fit. The newest go, so that the rest stay in step."""
        kept = min(len(frames), self._limit - self.length)
        self._ring[(self.end + np.arange(kept)) % len(self._ring)] = frames[:kept]
        self.end, self.dropped = self.end + kept, self.dropped + len(frames) - kept
        return len(frames) - kept

    def read(self, start: int, count: int) -> np.ndarray:
        return self._ring[(start + np.arange(count)) % len(self._ring)]

    def take(self, count: int) -> np.ndarray:
        """The next `count` frames, or as many as there are."""
        head = self.head
        frames = self.read(head, min(count, self.end - head))
        self._taken = head + len(frames)
        return frames

    def skip_to(self, place: int) -> None:
        self._taken = place

    def clear(self) -> None:
        self._cleared = self.end

"""The far end, between the thread that plays it and the one that captures its echo."""

import threading
from collections import deque

import numpy as np


class FarQueue:
    def __init__(self, limit: int) -> None:
        self._chunks: deque[np.ndarray] = deque()
        self._limit, self._lock = limit, threading.Lock()
        self.length = self.dropped = 0

    def put(self, samples: np.ndarray) -> int:
        """Returns how many samples did not fit. The newest are dropped, so that the rest stay in step."""
        with self._lock:
            kept = min(len(samples), self._limit - self.length)
            if kept:
                self._chunks.append(samples[:kept].copy())
            self.length, self.dropped = self.length + kept, self.dropped + len(samples) - kept
        return len(samples) - kept

    def take(self, count: int) -> np.ndarray:
        """The next `count` samples, with silence where there are none."""
        samples, done = np.zeros(count, np.float32), 0
        with self._lock:
            while done < count and self._chunks:
                chunk, missing = self._chunks.popleft(), count - done
                if len(chunk) > missing:
                    self._chunks.appendleft(chunk[missing:])
                samples[done : done + len(chunk)] = chunk[:missing]
                done += min(len(chunk), missing)
            self.length -= done
        return samples

    def clear(self) -> None:
        with self._lock:
            self._chunks.clear()
            self.length = 0

"""What a stream asks of the code that carries its samples: `NativeCalls` in C, or `PythonCalls` for any engine."""

from typing import Any, Protocol

import numpy as np

from diffaec.live.engine import Arrays


class Calls(Protocol):
    """A batch of calls that share one queue. Samples have been checked, and are floats or int16.

    A microphone and a result are (calls, time), and a far end is (calls, time, channels).
    """

    def begin(self, calls: int) -> None:
        """Start so many cold, and leave the queue as it is."""

    def held(self) -> int:
        """The samples by which the latency has grown, since the far end was found to be late."""

    def fix_hold(self) -> None:
        """Let it grow no more, until the next `begin`."""

    def follow_engine(self) -> None:
        """Take on its noise reduction, which has changed."""

    def far_wanted(self, samples: int) -> int:
        """How long the far end is for so many samples of the microphone, give or take the settings' `slack`."""

    def process(self, mic: np.ndarray, far: np.ndarray) -> np.ndarray: ...

    def capture(self, mic: np.ndarray) -> np.ndarray: ...

    def play(self, far: np.ndarray) -> int:
        """Queue (time, channels), from one thread at a time. Returns how many frames did not fit."""

    def clear(self) -> None: ...

    def stats(self) -> dict[str, Any]: ...

    def forget_stats(self) -> None: ...

    def get(self) -> tuple[Arrays, Arrays]:
        """Copies of the stream's own lines (calls, values), and of its engine's state."""

    def set(self, lines: Arrays, state: Arrays) -> None:
        """For as many calls as have begun."""

"""A stream for frameworks that tell their rates only with their frames of int16."""

from collections import deque
from typing import Any

import numpy as np

from diffaec.errors import PathName
from diffaec.runtime import Stream

MOST_EARLY = 12000  # frames that are kept until the microphone has told its rate


class Link:
    """Belongs to one event loop. If the form of either signal changes, a new stream begins."""

    def __init__(self, model: PathName, **settings: Any) -> None:
        self._model, self._settings = model, {"comfort_noise": False} | settings
        self._form: dict[str, int] = {}
        self._early: deque[tuple[bytes, int, int]] | None = deque(maxlen=MOST_EARLY)
        self._paused_samples = 0
        self.is_paused = False  # while it is, what is queued waits
        self._fit(sample_rate=16000, far_rate=24000, far_channels=1)

    def _fit(self, **form: int) -> None:
        if self._form | form != self._form:
            self.stream = Stream(self._model, **self._form | form, **self._settings)  # type: ignore[arg-type]
            self._form |= form

    def play(self, far: bytes, rate: int, channels: int) -> None:
        if self._early is None:
            self._fit(far_rate=rate, far_channels=channels)
            self.stream.play(far)
        else:
            self._early.append((far, rate, channels))

    def clear(self) -> None:
        self.stream.clear()
        if self._early:
            self._early.clear()

    def capture(self, mic: bytes, rate: int, channels: int = 1) -> bytes:
        if channels != 1:
            raise ValueError(f"expected a microphone of one channel, got {channels}")
        self._fit(sample_rate=rate)
        early, self._early = self._early, None
        for frame in early or ():
            self.play(*frame)
        if not self.is_paused:
            return self.stream.capture(mic)
        before, self._paused_samples = self._paused_samples, self._paused_samples + len(mic) // 2
        frames = self._paused_samples * self.stream.far_rate // rate - before * self.stream.far_rate // rate
        return self.stream.process(mic, np.zeros(frames * self.stream.far_channels, np.int16).tobytes())

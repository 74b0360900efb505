"""A stream for frameworks that tell their rates only with their frames of int16."""

import warnings
from collections import deque
from typing import Any

from diffaec.errors import PathName
from diffaec.runtime import Stream

MOST_EARLY = 12000  # frames that are kept until the microphone has told its rate
PATIENCE_SECONDS = 2.0  # of an agent's speech, within which its playback must have reached the filter


class Link:
    """Belongs to one event loop. If the form of either signal changes, a new stream begins."""

    def __init__(self, model: PathName, **settings: Any) -> None:
        self._model, self._settings = model, {"comfort_noise": False} | settings
        self._form: dict[str, int] = {}
        self._early: deque[tuple[bytes, int, int]] | None = deque(maxlen=MOST_EARLY)
        self._unheard_seconds, self._has_warned = 0.0, False
        self._fit(sample_rate=16000, far_rate=24000, far_channels=1)

    def _fit(self, **form: int) -> None:
        if self._form | form != self._form:
            self.stream = Stream(self._model, **self._form | form, **self._settings)  # type: ignore[arg-type]
            self._form |= form

    def set_noise_reduction(self, db: float) -> None:
        self.stream.noise_reduction_db = db
        self._settings["noise_reduction_db"] = db

    @property
    def queued_seconds(self) -> float:
        early = sum(len(far) / (2 * rate * channels) for far, rate, channels in self._early or ())
        return early + self.stream.stats()["queued_ms"] / 1000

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
        return self.stream.capture(mic)

    def watch(self, seconds: float, is_unheard: bool, advice: str) -> None:
        """Count so much time, in which the agent may have spoken with no playback reaching the filter."""
        self._unheard_seconds = (self._unheard_seconds + seconds) * is_unheard
        if self._unheard_seconds > PATIENCE_SECONDS and not self._has_warned:
            self._has_warned = True
            warnings.warn(f"the echo filter gets no playback, so it removes no echo: {advice}", stacklevel=2)


class LinkedFilter:
    """What the filters of all frameworks offer."""

    _link: Link

    @property
    def noise_reduction_db(self) -> float | None:
        """That of its stream, which may be set during a call."""
        return self._link.stream.noise_reduction_db

    @noise_reduction_db.setter
    def noise_reduction_db(self, db: float) -> None:
        self._link.set_noise_reduction(db)

    @property
    def speech_probability(self) -> float | None:
        """That the user talks in the latest block. It is None for a model with one result."""
        return self.stats()["speech_probability"]

    def stats(self) -> dict[str, Any]:
        """Those of its stream."""
        return self._link.stream.stats()

"""Holding the microphone back by as much as the far end has turned out to be late.

The hold grows once the microphone is quiet. The last sample is then repeated for so long, so none is lost.
"""

import numpy as np

from diffaec.config import SAMPLE_RATE
from diffaec.live.lateness import Lateness
from diffaec.live.lines import Lines
from diffaec.live.settings import rounded_up

LONGEST_MS, MARGIN_MS = 350, 20  # the echo then comes so long after the far end
TICKS = 64  # a second, at which the hold may grow
QUIET, HASTE = 0.001, 1.022  # the share of its peak power that counts as a pause rises by 6 dB a second


def longest(rate: int) -> int:
    return LONGEST_MS * rate // 1000


class Hold:
    """Only a single call is held: the calls of a batch have one latency."""

    def __init__(self, rate: int, lines: Lines) -> None:
        self._rate, self._lines = rate, lines
        lines.add("held", 1)
        lines.add("quiet", 1)  # the share that counts as a pause, while the hold is waiting for one
        lines.add("held_mic", longest(rate))

    @property
    def samples(self) -> int:
        return self._lines.count("held")

    @property
    def is_waiting(self) -> bool:
        return bool(self._lines["quiet"][0, 0] > 0)

    def process(self, mic: np.ndarray) -> np.ndarray:
        if not (self.samples or self.is_waiting):
            return mic
        return self._lines.ahead_of("held_mic", mic)[:, longest(self._rate) - self.samples :][:, : mic.shape[-1]]

    def tick(self, lateness: Lateness, is_wanted: bool) -> None:
        quiet, line, held = self._lines["quiet"], self._lines["held_mic"], self.samples
        room, lead = line.shape[-1] - held, rounded_up(lateness.late_by, self._rate, SAMPLE_RATE)
        if not (is_wanted and 0 < lead <= room):
            quiet[:] = 0
        elif self.is_waiting and lateness.is_under(quiet[0, 0]):
            more = min(room, lead + MARGIN_MS * self._rate // 1000)
            line[:, room - more : room] = line[:, room - 1 : room]
            self._lines["held"][:], quiet[:] = held + more, 0
            lateness.rest(1)
        else:
            quiet[:] = max(QUIET, HASTE * quiet[0, 0])

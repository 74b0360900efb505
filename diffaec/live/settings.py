"""The rates and sizes of a stream, and the latency that follows from them."""

import math
from dataclasses import dataclass

from diffaec import resampling
from diffaec.config import SAMPLE_RATE, checked_rate

LONGEST_HOLD_MS = 2000
QUEUE_SECONDS, LONGEST_QUEUE_SECONDS = 120.0, 3600


def rounded_up(count: int, new_rate: int, rate: int) -> int:
    """How many samples at `new_rate` have begun within `count` at `rate`."""
    return -(-count * new_rate // rate)


@dataclass(frozen=True)
class Settings:
    block: int
    rate: int
    far_rate: int
    far_channels: int
    hold_ms: float | None  # None lets the stream hold the microphone as far as it finds necessary
    queue_seconds: float
    output: str = "near"

    def __post_init__(self) -> None:
        for name in ("rate", "far_rate"):
            object.__setattr__(self, name, checked_rate(getattr(self, name)))
        if self.output not in ("near", "linear"):
            raise ValueError(f'output must be "near" or "linear", got {self.output!r}')
        if self.hold_ms is not None and not 0 <= self.hold_ms <= LONGEST_HOLD_MS:
            raise ValueError(f"hold_ms must be from 0 to {LONGEST_HOLD_MS}, got {self.hold_ms!r}")
        if not 0 < self.queue_seconds < math.inf:
            raise ValueError(f"queue_seconds must be above 0, got {self.queue_seconds!r}")
        object.__setattr__(self, "queue_seconds", min(self.queue_seconds, LONGEST_QUEUE_SECONDS))

    @property
    def is_linear(self) -> bool:
        return self.output == "linear"

    @property
    def slack(self) -> int:
        """By how many samples the far end may be ahead of the microphone or behind it, as chunks are rounded."""
        return 1 + rounded_up(1, self.far_rate, self.rate) if self.far_rate != self.rate else 0

    @property
    def far_delay(self) -> int:
        """Of the far end on its way to `rate`. The microphone waits as long."""
        if self.far_rate == self.rate:
            return 0
        filtering = rounded_up(resampling.HALF_WIDTH, self.rate, min(self.rate, self.far_rate))
        return filtering + rounded_up(self.slack, self.rate, self.far_rate)

    @property
    def hold(self) -> int:
        return round((self.hold_ms or 0) * self.rate / 1000) + self.far_delay

    @property
    def block_latency(self) -> int:
        """At 16 kHz. Up to a block less one sample must be collected, and overlap-add takes one block more."""
        return 2 * self.block - 1

    @property
    def path_latency(self) -> int:
        """At `rate`, from behind the hold."""
        if self.rate == SAMPLE_RATE:
            return self.block_latency
        return resampling.round_trip_latency(self.rate, self.block_latency)

    @property
    def latency(self) -> int:
        """At the start of a call."""
        return self.hold + self.path_latency

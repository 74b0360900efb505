"""What cleaning a call found and did. docs/files.md explains each field."""

import itertools
from dataclasses import dataclass, field

import numpy as np

from diffaec.config import SAMPLE_RATE
from diffaec.recordings.alignment import Alignment
from diffaec.recordings.audit import Stretch

TO_MS = 1000 / SAMPLE_RATE
SHORTEST_GAP = SAMPLE_RATE // 20


@dataclass(frozen=True)
class Step:
    start: float  # seconds
    delay_ms: float


@dataclass(frozen=True)
class Gap:
    start: float  # seconds
    seconds: float


@dataclass(frozen=True)
class Report:
    """What `cancel` found. Its fields are the keys of the command's JSON report, which docs/files.md explains."""

    seconds: float
    delay_ms: float | None  # of the echo in the microphone after the far end, at the start; None if none was found
    shift_ms: float  # by how much the far end was delayed ahead of the canceller, at the start
    echo_removed_db: float | None
    times_real_time: float
    warnings: list[str]
    drift_ppm: float | None = None
    offsets: list[Step] = field(default_factory=list)
    gaps: list[Gap] = field(default_factory=list)
    stretches: list[Stretch] = field(default_factory=list)
    noise_removed_db: float | None = None

    def summary(self) -> str:
        """The line that the command prints."""
        parts = ["no echo found" if self.delay_ms is None else f"delay {self.delay_ms:.0f} ms"]
        if abs(self.shift_ms) >= 100:
            parts[0] += f" (offset of {self.shift_ms / 1000:+.2f} s corrected)"
        if self.drift_ppm:
            parts.append(f"drift {self.drift_ppm:+.0f} ppm")
        for count, noun in ((len(self.gaps), "gap"), (len(self.offsets) - len(self.gaps) - 1, "jump")):
            if count > 0:
                parts.append(f"{count} {noun}{'s' * (count > 1)}")
        if self.echo_removed_db is not None:
            parts.append(f"{self.echo_removed_db:.1f} dB of echo removed")
        if self.noise_removed_db is not None and self.noise_removed_db >= 0.5:
            parts.append(f"{self.noise_removed_db:.1f} dB of noise removed")
        return ", ".join([*parts, f"{self.seconds:.1f} s at {self.times_real_time:.1f} times real time"])


def describe(alignment: Alignment, samples: int) -> tuple[float, list[Step], list[Gap]]:
    """The drift in ppm, the offsets and the gaps, of a microphone with so many samples."""
    pieces = alignment.pieces
    starts = [max(0, piece.start) for piece in pieces]
    lengths = [max(1, min(piece.stop, samples) - start) for piece, start in zip(pieces, starts, strict=True)]
    steps = [
        Step(start / SAMPLE_RATE, TO_MS * piece.offset_at(start)) for piece, start in zip(pieces, starts, strict=True)
    ]
    gaps = [
        Gap(before.stop / SAMPLE_RATE, (after.start - before.stop) / SAMPLE_RATE)
        for before, after in itertools.pairwise(pieces)
        if after.start - before.stop >= SHORTEST_GAP
    ]
    return 1e6 * float(np.average([piece.drift for piece in pieces], weights=lengths)), steps, gaps

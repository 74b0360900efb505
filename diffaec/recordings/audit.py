"""Second by second: did the far end play, was its echo in the microphone, and is it in the output?"""

import itertools
from dataclasses import dataclass

import numpy as np

from diffaec.config import SAMPLE_RATE
from diffaec.recordings import spectra
from diffaec.recordings.route import CHANCE

INAUDIBLE_DB = 60.0  # a greater reduction means no more to a listener
CELL = 32  # frames
CELL_SECONDS = CELL * spectra.HOP / SAMPLE_RATE
EVIDENCE = ((1, 1.5), (5, 3.0))  # over so many cells to either side, so many deviations above chance
STILL_THERE = 0.3  # the likeness of the output to the far end,
LITTLE_DB = 10.0  # and the reduction, at which an echo counts as not removed
SHORTEST = 3  # cells of a stretch that is worth reporting


@dataclass(frozen=True)
class Stretch:
    start: float  # seconds
    end: float
    problem: str  # "no echo found" or "echo not removed"


def _around(values: np.ndarray, reach: int) -> np.ndarray:
    return np.convolve(values, np.ones(2 * reach + 1))[reach : reach + len(values)]


class Audit:
    def __init__(self) -> None:
        self._cells: list[np.ndarray] = []

    def add(self, powers: np.ndarray) -> None:
        """The next frames (3, frames, bins) of the far end, as late as its echo, the microphone and the output."""
        shapes = np.stack([spectra.shapes(signal) for signal in powers])
        frames = np.concatenate([powers.sum(-1), (shapes * shapes[0]).sum(-1)])
        self._cells.append(np.add.reduceat(frames, range(0, frames.shape[-1], CELL), -1))

    def verdict(self, has_echo: bool, seconds: float) -> tuple[np.ndarray, list[Stretch]]:
        """The dB removed in each cell, NaN where there was no echo to measure; and the stretches that failed."""
        far, mic, out, weight, in_mic, in_out = np.concatenate(self._cells, -1)
        played = far > max(np.percentile(far[far > 0], 95) * 0.01 if far.any() else 0, 1e-5 * CELL)
        found = played & has_echo & (mic > 0)
        for reach, deviations in EVIDENCE:
            found &= _around(in_mic, reach) > deviations * CHANCE * np.sqrt(_around(weight, reach) + 1)
        removed = np.where(found, np.minimum(10 * np.log10((mic + 1e-12) / (out + 1e-12)), INAUDIBLE_DB), np.nan)
        left = found & (removed < LITTLE_DB) & (_around(in_out, 1) > STILL_THERE * _around(weight, 1))

        stretches = []
        problems = np.where(left, "echo not removed", np.where(found, "", "no echo found"))
        for problem, group in itertools.groupby(np.flatnonzero(played), problems.__getitem__):
            cells = list(group)
            if problem and len(cells) >= SHORTEST:
                end = min(seconds, (cells[-1] + 1) * CELL_SECONDS)
                stretches.append(Stretch(round(float(cells[0] * CELL_SECONDS), 1), round(float(end), 1), str(problem)))
        return removed, stretches

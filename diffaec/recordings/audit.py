"""Second by second: did the far end play, was its echo in the microphone, and is it in the output?"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from diffaec.config import SAMPLE_RATE
from diffaec.recordings import spectra
from diffaec.recordings.route import CHANCE
from diffaec.recordings.spool import Spool

INAUDIBLE_DB = 60.0  # a greater reduction means no more to a listener
CELL = 32  # frames
CELL_SECONDS = CELL * spectra.HOP / SAMPLE_RATE
EVIDENCE = ((1, 1.5), (5, 3.0))  # over so many cells to either side, so many deviations above chance
STILL_THERE = 0.3  # the likeness of the output to the far end,
LITTLE_DB = 10.0  # and the reduction, at which an echo counts as not removed
SHORTEST = 3  # cells of a stretch that is worth reporting
COLOUR_BINS = 192  # of a cell's mean spectrum
COMPARED = 6  # cells whose colour is compared with the echo's at once
SAME_COLOUR = 0.45  # the correlation of two colours' ripple; a room and a voice reach 0.8, and another talker 0.1
WITHOUT_FAR_END = "echo without a far end"


@dataclass(frozen=True)
class Stretch:
    start: float  # seconds
    end: float
    problem: str  # "no echo found", "echo not removed" or WITHOUT_FAR_END


class Verdict(NamedTuple):
    each_cell: np.ndarray  # the dB removed, NaN where there was no echo to measure
    removed_db: float | None
    stretches: list[Stretch]
    last_sound: float  # the second at which the microphone was last about as loud as the echo


def _around(values: np.ndarray, reach: int) -> np.ndarray:
    return np.convolve(values, np.ones(2 * reach + 1))[reach : reach + len(values)]


class Audit:
    def __init__(self, colours: Spool) -> None:
        self._colours = colours
        self._cells: list[np.ndarray] = []

    def add(self, powers: np.ndarray) -> None:
        """The next frames (3, frames, bins) of the far end, as late as its echo, the microphone and the output."""
        shapes = np.stack([spectra.shapes(signal) for signal in powers])
        frames = np.concatenate([powers.sum(-1), (shapes * shapes[0]).sum(-1)])
        self._cells.append(np.add.reduceat(frames, range(0, frames.shape[-1], CELL), -1))
        colours = np.sqrt(np.sqrt(powers[1, :, 2 : 2 + COLOUR_BINS]))
        self._colours.append(np.add.reduceat(colours, range(0, len(colours), CELL)))

    def _ripple(self, cells: np.ndarray) -> np.ndarray:
        """The fine structure of these cells' mean spectrum, with unit length."""
        logs = np.log(sum(self._colours.read(cell, 1)[0] for cell in cells.tolist()) + 1e-12)
        ripple = logs[6:-6] - np.convolve(logs, np.ones(13) / 13, "valid")
        return ripple / (np.linalg.norm(ripple) + 1e-12)

    def _goes_on(self, silent: np.ndarray, loud: np.ndarray, alone: np.ndarray) -> np.ndarray:
        """Where the far end is `silent`, but the microphone is `loud`, and sounds as it did with the echo `alone`."""
        found = np.zeros(len(silent), bool)
        for stretch in np.split(cells := np.flatnonzero(silent), 1 + np.flatnonzero(np.diff(cells) > 1)):
            heard = stretch[loud[stretch]]
            if len(heard) >= SHORTEST and len(before := np.flatnonzero(alone[: heard[0]])[-16:]) >= SHORTEST:
                for group in np.array_split(heard, -(-len(heard) // COMPARED)):
                    found[group] = self._ripple(group) @ self._ripple(before) > SAME_COLOUR
        return found

    def verdict(self, has_echo: bool, seconds: float) -> Verdict:
        far, mic, out, weight, in_mic, in_out = np.concatenate(self._cells, -1)
        played = far > max(np.percentile(far[far > 0], 95) * 0.01 if far.any() else 0, 1e-5 * CELL)
        found = played & has_echo & (mic > 0)
        for reach, deviations in EVIDENCE:
            found &= _around(in_mic, reach) > deviations * CHANCE * np.sqrt(_around(weight, reach) + 1)
        reductions = np.minimum(10 * np.log10((mic + 1e-12) / (out + 1e-12)), INAUDIBLE_DB)
        left = found & (reductions < LITTLE_DB) & (_around(in_out, 1) > STILL_THERE * _around(weight, 1))
        loud = mic > 0.05 * np.median(mic[found]) if found.any() else found
        silent = far < 1e-7 * far.max()
        passed = self._goes_on(silent, loud & (reductions < LITTLE_DB), found & (reductions > 2 * LITTLE_DB))
        removed = np.where(found | passed, reductions, np.nan)
        figure = float(np.nanmedian(removed)) if found.any() else None
        if figure is not None and passed.any():  # a median would hide it
            figure = min(figure, float(10 * np.log10(mic[found | passed].sum() / out[passed].sum())))

        stretches = []
        problems = np.select([passed, left, found], [WITHOUT_FAR_END, "echo not removed", ""], "no echo found")
        for problem, group in itertools.groupby(np.flatnonzero(played | passed), problems.__getitem__):
            cells = list(group)
            if problem and len(cells) >= SHORTEST:
                end = min(seconds, (cells[-1] + 1) * CELL_SECONDS)
                stretches.append(Stretch(round(float(cells[0] * CELL_SECONDS), 1), round(float(end), 1), str(problem)))
        return Verdict(removed, figure, stretches, CELL_SECONDS * float(np.flatnonzero(loud).max(initial=0)))

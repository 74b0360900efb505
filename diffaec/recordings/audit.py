"""Second by second: did the far end play, was its echo in the microphone, and is it in the output?"""

import itertools
from collections.abc import Callable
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
LOWEST_BIN, COLOUR_BINS = 16, 176  # of a cell's mean spectrum. Below 500 Hz, its ripple is that of the pitch
RIPPLE_BINS = 25  # the widest feature that counts as ripple
COMPARED = 6  # cells whose colour is compared with the echo's at once
SAME_COLOUR = 0.5  # the correlation of two colours' ripple; a room and a voice reach 0.8, and another talker 0.1
STEADY = 1.25  # the mean square of a bin's colour over its squared mean is 1.08 for steady noise, and more for a voice
FEWEST_BINS = 40  # that must be more than noise in both colours
SILENT = 1e-6  # of the far end's loudest cell: a loopback that has died may still hiss
ENDS_EARLY = 1.5  # seconds before the microphone falls quiet
WITHOUT_FAR_END = "echo without a far end"


@dataclass(frozen=True)
class Stretch:
    start: float  # seconds
    end: float
    problem: str  # "no echo found", "echo not removed" or WITHOUT_FAR_END


class Verdict(NamedTuple):
    each_cell: np.ndarray  # the dB of echo removed, NaN where there was no echo to measure
    removed_db: float | None
    noise_db: float | None  # what the noise reduction removed after that
    stretches: list[Stretch]
    ends_early: bool  # the microphone is still about as loud as the echo well after the far end's file has ended


class Ripple(NamedTuple):
    logs: np.ndarray  # the fine structure of some cells' mean spectrum
    voiced: np.ndarray  # which of its bins hold more than steady noise


def _sound_alike(one: Ripple, other: Ripple) -> bool:
    """The room's noise is the same under an echo and under a talker, so its bins do not count."""
    first, second = (ripple.logs[one.voiced & other.voiced] for ripple in (one, other))
    alike = first @ second > SAME_COLOUR * np.linalg.norm(first) * np.linalg.norm(second)
    return bool(alike and len(first) >= FEWEST_BINS)


def _db_over(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return np.minimum(10 * np.log10((before + 1e-12) / (after + 1e-12)), INAUDIBLE_DB)


def _around(values: np.ndarray, reach: int) -> np.ndarray:
    return np.convolve(values, np.ones(2 * reach + 1))[reach : reach + len(values)]


class Audit:
    def __init__(self, new_spool: Callable[[int], Spool]) -> None:
        self._colours = new_spool(2 * COLOUR_BINS)
        self._cells: list[np.ndarray] = []

    def add(self, powers: np.ndarray) -> None:
        """The next frames (4, frames, bins) of the far end, the microphone, the output and the echo-only result.

        The far end is as late as its echo.
        """
        shapes = np.stack([spectra.shapes(signal) for signal in powers[:3]])
        frames = np.concatenate([powers.sum(-1), (shapes * shapes[0]).sum(-1)])
        starts = range(0, frames.shape[-1], CELL)
        self._cells.append(np.add.reduceat(frames, starts, -1))
        colours = np.sqrt(np.sqrt(powers[1, :, LOWEST_BIN : LOWEST_BIN + COLOUR_BINS]))
        self._colours.append(np.add.reduceat(np.hstack([colours, colours**2]), starts))

    def _ripple(self, cells: np.ndarray) -> Ripple:
        colour, square = np.split(np.mean([self._colours.read(cell, 1)[0] for cell in cells.tolist()], 0) / CELL, 2)
        logs, inner = np.log(colour + 1e-12), slice(RIPPLE_BINS // 2, -(RIPPLE_BINS // 2))
        smooth = np.convolve(logs, np.ones(RIPPLE_BINS) / RIPPLE_BINS, "valid")
        return Ripple(logs[inner] - smooth, (square > STEADY * colour**2)[inner])

    def _goes_on(self, silent: np.ndarray, loud: np.ndarray, alone: np.ndarray) -> np.ndarray:
        """Where the far end is `silent`, but the microphone is `loud`, and sounds as it did with the echo `alone`."""
        found = np.zeros(len(silent), bool)
        for stretch in np.split(cells := np.flatnonzero(silent), 1 + np.flatnonzero(np.diff(cells) > 1)):
            heard = stretch[loud[stretch]]
            if len(heard) >= SHORTEST and len(before := np.flatnonzero(alone[: heard[0]])[-16:]) >= SHORTEST:
                echo = self._ripple(before)
                for group in np.array_split(heard, -(-len(heard) // COMPARED)):
                    found[group] = _sound_alike(self._ripple(group), echo)
        return found

    def verdict(self, seconds: float, far_seconds: float | None) -> Verdict:
        """`far_seconds` is when the microphone heard the end of the far end's file, or None if it has no echo."""
        far, mic, out, room, weight, in_mic, in_out = np.concatenate(self._cells, -1)
        played = far > max(np.percentile(far[far > 0], 95) * 0.01 if far.any() else 0, 1e-5 * CELL)
        found = played & (far_seconds is not None) & (mic > 0)
        for reach, deviations in EVIDENCE:
            found &= _around(in_mic, reach) > deviations * CHANCE * np.sqrt(_around(weight, reach) + 1)
        reductions = _db_over(mic, out)
        left = found & (reductions < LITTLE_DB) & (_around(in_out, 1) > STILL_THERE * _around(weight, 1))
        loud = mic > 0.05 * np.median(mic[found]) if found.any() else found
        silent = far < SILENT * far.max()
        passed = self._goes_on(silent, loud & (reductions < LITTLE_DB), found & (reductions > 2 * LITTLE_DB))
        removed = np.where(found | passed, _db_over(mic, room), np.nan)
        figure = float(np.nanmedian(removed)) if found.any() else None
        after_the_end = CELL_SECONDS * np.arange(len(loud)) - (far_seconds or 0)
        ends_early = bool((loud & (after_the_end > ENDS_EARLY)).any())
        unchecked = passed | (ends_early & loud & (after_the_end > 0))
        if figure is not None and unchecked.any():  # a median would hide it
            figure = min(figure, float(10 * np.log10(mic[found | unchecked].sum() / (room[unchecked].sum() + 1e-12))))

        stretches = []
        problems = np.select([passed, left, found], [WITHOUT_FAR_END, "echo not removed", ""], "no echo found")
        for problem, group in itertools.groupby(np.flatnonzero(played | passed), problems.__getitem__):
            cells = list(group)
            if problem and len(cells) >= SHORTEST:
                end = min(seconds, (cells[-1] + 1) * CELL_SECONDS)
                stretches.append(Stretch(round(float(cells[0] * CELL_SECONDS), 1), round(float(end), 1), str(problem)))
        noise_db = float(np.median(_db_over(room, out)[room > 0])) if room.any() else None
        return Verdict(removed, figure, noise_db, stretches, ends_early)

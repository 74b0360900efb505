"""Keeping the far end in step with the microphone, across offsets, gaps, lost samples and drift.

Times are samples at 16 kHz on the microphone's timeline, unless they are said to be the far end's.
"""

import bisect
import dataclasses
import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from diffaec.config import SAMPLE_RATE
from diffaec.recordings.matches import Match
from diffaec.recordings.offset import Offset
from diffaec.recordings.spectra import HOP, whiten
from diffaec.recordings.spool import Reader

FASTEST_DRIFT = 700e-6
NEGLIGIBLE_DRIFT = 3e-6
SAME_OFFSET = 40  # samples; a room's strongest path changes by less, and the filter follows that itself
LONGEST_REPEAT = 5 * SAMPLE_RATE  # a longer jump forward is always a gap
CELL = 64  # samples to which the place of a jump is found
TAPS, PHASES = 32, 512  # of the interpolation


@dataclass(frozen=True)
class Piece:
    """From `start` to `stop`, the microphone's sample t has the echo of the far end's t - offset - drift * t."""

    offset: float
    drift: float = 0.0
    start: int = -(1 << 60)
    stop: int = 1 << 60

    def offset_at(self, time: float) -> float:
        return self.offset + self.drift * time

    def heard_at(self, far_time: float) -> int:
        return round((far_time + self.offset) / (1 - self.drift))


@functools.cache
def _kernels() -> np.ndarray:
    distance = np.arange(TAPS) - (TAPS // 2 - 1) - np.arange(PHASES + 1)[:, None] / PHASES
    return (np.sinc(distance) * np.i0(7 * np.sqrt(1 - (2 * distance / TAPS) ** 2)) / np.i0(7)).astype(np.float32)


def _render(far: Reader, piece: Piece, start: int, count: int, exact: bool) -> np.ndarray:
    if not (piece.drift and exact):
        return far(start - round(piece.offset_at(start)), count)
    times = np.arange(start, start + count)
    places = times - piece.offset - piece.drift * times
    whole = np.floor(places).astype(np.int64)
    windows = sliding_window_view(far(int(whole[0]) - TAPS // 2 + 1, int(whole[-1] - whole[0]) + TAPS), TAPS)
    return np.einsum("nk,nk->n", windows[whole - whole[0]], _kernels()[np.rint((places - whole) * PHASES).astype(int)])


@dataclass(frozen=True)
class Alignment:
    pieces: list[Piece]  # in order; between two, nothing was played

    def offset_at(self, time: float) -> float:
        return self.pieces[max(0, bisect.bisect(self.pieces, time, key=lambda piece: piece.start) - 1)].offset_at(time)

    def far_times(self, times: np.ndarray) -> np.ndarray:
        """Whose echo the microphone has at these `times`, in rising order. NaN where nothing was played."""
        found = np.full(len(times), np.nan)
        for piece in self._within(times[0], times[-1] + 1):
            found = np.where(
                (piece.start <= times) & (times < piece.stop), times - piece.offset - piece.drift * times, found
            )
        return found

    def _within(self, start: float, stop: float) -> Iterator[Piece]:
        later = itertools.islice(self.pieces, bisect.bisect(self.pieces, start, key=lambda piece: piece.stop), None)
        return itertools.takewhile(lambda piece: piece.start < stop, later)

    def ahead_by(self, lead: int) -> "Alignment":
        """The same, for a far end that comes so many samples before its echo."""
        return Alignment([Piece(p.offset_at(lead) - lead, p.drift, p.start - lead, p.stop - lead) for p in self.pieces])

    def reader(self, far: Reader, exact: bool = True) -> Reader:
        """The far end on the microphone's timeline. If not `exact`, drift is followed in whole samples."""

        def read(start: int, count: int) -> np.ndarray:
            samples = np.zeros(count, np.float32)
            for piece in self._within(start, start + count):
                stop = min(piece.stop, start + count)
                for at in range(max(piece.start, start), stop, 4096):
                    samples[at - start : min(at + 4096, stop) - start] = _render(
                        far, piece, at, min(4096, stop - at), exact
                    )
            return samples

        return read


def _slope(offsets: list[Offset], steps: tuple[int, ...]) -> float | None:
    """Of the offset over the far end's time: the median over pairs so many `steps` apart, with no jump between."""
    times, values = np.array([(offset.at, offset.samples) for offset in offsets]).reshape(-1, 2).T
    rises, runs = (np.concatenate([x[step:] - x[:-step] for step in steps]) for x in (values, times))
    slopes = (rises / runs)[np.abs(rises) < FASTEST_DRIFT * runs]
    if len(slopes) < 3:
        return None
    median = float(np.median(slopes))
    return median if abs(median) > 2 * np.median(np.abs(slopes - median)) else 0.0


@dataclass
class _Run:
    """Offsets on one line, and the far end's samples that their legs cover."""

    offsets: list[Offset]
    start: float
    stop: float

    def level(self, slope: float, part: slice = slice(None)) -> float:
        return float(np.median([offset.samples - slope * offset.at for offset in self.offsets[part]]))

    def piece(self, slope: float) -> Piece:
        if len(self.offsets) > 30:
            own = _slope(self.offsets, (len(self.offsets) // 3,))
            slope = slope if own is None else own
        slope = slope if abs(slope) > NEGLIGIBLE_DRIFT else 0.0
        return Piece(self.level(slope) / (1 + slope), slope / (1 + slope))


def _runs(matches: list[Match], slope: float) -> list[_Run]:
    runs: list[_Run] = []
    for match in matches:
        start, stop, rough = (HOP * value for value in match.leg)
        offsets = match.offsets or [Offset((start + stop) / 2, rough, 0, 0, 0, False)]
        levels = [offset.samples - slope * offset.at for offset in offsets]
        for index, (offset, level) in enumerate(zip(offsets, levels, strict=True)):
            apart = abs(level - runs[-1].level(slope, slice(-7, None))) if runs else np.inf
            confirmed = sum(abs(level - other) < SAME_OFFSET / 5 for other in levels[index + 1 : index + 4])
            if apart < SAME_OFFSET:
                runs[-1].offsets.append(offset)
            elif confirmed >= (1 if apart > HOP else 3) or (apart > 3 * HOP and index == len(offsets) - 1):
                first_in_leg = not runs or runs[-1].offsets[-1].at < start
                if runs and not first_in_leg:
                    runs[-1].stop = (runs[-1].offsets[-1].at + offset.at) / 2
                runs.append(_Run([offset], start if first_in_leg else runs[-1].stop, stop))
            if runs:
                runs[-1].stop = stop
    return runs


def _in_order(runs: list[_Run], slope: float) -> list[_Run]:
    """Without those that a later one undoes, by beginning earlier in the microphone: they matched a repeat."""
    kept: list[tuple[int, _Run]] = []
    for run in runs:
        begins = run.piece(slope).heard_at(run.start)
        while kept and kept[-1][0] >= begins:
            kept.pop()
        kept.append((begins, run))
    return [run for _, run in kept]


def _evidence(mic: Reader, far: Reader, piece: Piece, start: int, cells: int) -> np.ndarray:
    """For each cell from `start`, how well the microphone bears a piece out."""
    products = whiten(mic(start, cells * CELL)) * whiten(Alignment([piece]).reader(far)(start, cells * CELL))
    sums = products.reshape(cells, CELL).sum(-1)
    return sums * np.sign(sums.sum())


def _join(mic: Reader, far: Reader, first: Piece, second: Piece, far_time: float) -> tuple[int, int]:
    """Where `first` stops and `second` starts, given about where the far end passes from one to the other."""
    rough = first.heard_at(far_time)
    jump = second.heard_at(far_time) - rough
    margin, gap = 3 * SAMPLE_RATE // 2, max(0, jump)
    start, cells = (
        rough - margin + max(min(jump, 0), -30 * SAMPLE_RATE),
        (2 * margin + min(gap - jump, 30 * SAMPLE_RATE)) // CELL,
    )
    earlier, later = _evidence(mic, far, first, start, cells), _evidence(mic, far, second, start + gap, cells)
    # The last term settles a tie, as in silence, for the rough place.
    scores = np.cumsum(earlier - later) - 1e-6 * np.abs(start + CELL * np.arange(cells) - rough) * np.abs(later).mean()
    best = int(scores.argmax()) + 1
    stop = start + CELL * best
    if CELL <= gap <= LONGEST_REPEAT:  # a microphone that repeats samples repeats their echo
        both = _evidence(mic, far, second, stop, gap // CELL + SAMPLE_RATE // CELL)
        if both[: gap // CELL].mean() > 0.4 * both[gap // CELL :].mean() > 0:
            return stop, stop
    return stop, stop + gap


def align(mic: Reader, far: Reader, matches: list[Match]) -> Alignment | None:
    """The pieces that these matches show, or None if they show none."""
    slope = _slope([offset for match in matches for offset in match.offsets], (2, 4, 8)) or 0.0
    runs = _in_order(_runs(matches, slope), slope)
    lines = [run.piece(slope) for run in runs]
    pieces = lines[:1]
    for (before, after), (first, second) in zip(itertools.pairwise(runs), itertools.pairwise(lines), strict=True):
        stop, start = _join(mic, far, first, second, (before.stop + after.start) / 2)
        pieces[-1] = dataclasses.replace(pieces[-1], stop=max(stop, pieces[-1].start))
        pieces.append(dataclasses.replace(second, start=max(start, pieces[-1].stop)))
    return Alignment(pieces) if pieces else None

"""Roughly where each moment of the far end is heard in the microphone: the best route through all offsets.

Viterbi's algorithm runs along the far end, since all of that was played at some time. Its states are offsets in
frames; staying earns the likeness of the two shapes, and a jump costs.
"""

import itertools
from array import array
from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from diffaec.config import SAMPLE_RATE
from diffaec.recordings import spectra
from diffaec.recordings.spectra import BANDS, HOP
from diffaec.recordings.spool import Reader, Spool

SECOND = SAMPLE_RATE / HOP  # in frames
STEP, BATCH = 16, 256  # frames between jumps, and between readings of the spools
JUMP_COST = 7.0
BACK_COST = 0.5  # more for each frame that the microphone would have lost, or any repeated phrase would lure it away
WAY_BACK = 150.0  # but no more than some 5 s of plain echo earn, so that a route which was lured can return
SOURCES = 3  # routes from which a jump may start
SAME = 3  # frames within which two offsets are one echo
WIDE = (-int(320 * SECOND), int(320 * SECOND))  # offsets searched, around the last that was sure
NARROW = (-int(30 * SECOND), int(80 * SECOND))  # and while the echo is plain
PLAIN = 0.08  # likeness per frame
AS_STRONG = 0.6  # a repeat of a phrase fits at least so well, though its frames fall half a hop apart
SETTLING = 40 * SECOND  # of the far end's sound, before the search may narrow
LOST = 12  # steps, or 3 s, in which a leg that does not fit is searched again
FAINT, FOUND = 3.0, 7.0  # strengths over that time
SEARCHES = 3  # since a leg that one finds may lose its echo too
FARTHEST = int(5 * SECOND)  # of that search, to either side
CHANCE = 0.2  # the deviation of a sum of likenesses, per root of the far end's frames


class Leg(NamedTuple):
    """Frames `start` to `stop` of the far end are `offset` frames later in the microphone."""

    start: int
    stop: int
    offset: int


class _Jump(NamedTuple):
    before: int  # the index of the jump before it, or -1
    frame: int
    offset: int  # that was left


def describe(signal: Reader, samples: int, into: Spool) -> None:
    """Fill a spool with each frame's shape and, last, its level in dB."""
    for start in range(0, samples, 4 * BATCH * HOP):
        count = min(4 * BATCH, -(-(samples - start) // HOP))
        powers = spectra.power(spectra.analyse(signal(start - HOP, (count + 1) * HOP)))
        into.append(np.column_stack([spectra.shapes(powers), 10 * np.log10(powers[:, 8:104].sum(-1) + 1e-12)]))


def likeness(far: np.ndarray, mic: np.ndarray) -> np.ndarray:
    """Of the shapes `far` (frames, BANDS) with each stretch of the longer `mic`, summed over the frames."""
    products = far @ mic.T
    rows, columns = products.strides
    return as_strided(products, (len(far), len(mic) - len(far) + 1), (rows + columns, columns)).sum(0)


def strengths(mics: Spool, fars: Spool, leg: Leg, later: int = 0) -> np.ndarray:
    """In deviations of chance, the likeness over a leg's first minute, at its offset and so many after."""
    total, weight = np.zeros(later + 1), 1.0
    for start in range(leg.start, min(leg.stop, leg.start + int(60 * SECOND)), BATCH):
        far = fars.read(start, min(BATCH, leg.stop - start))[:, :BANDS]
        total += likeness(far, mics.read(start + leg.offset, len(far) + later)[:, :BANDS])
        weight += np.square(far).sum()
    return total / (CHANCE * weight**0.5)


class _Trellis:
    def __init__(self, offsets: range) -> None:
        self.offsets = offsets
        # Of routes that fit alike, the one that begins nearest to zero wins.
        self.scores = -2e-4 * np.abs(np.array(offsets, np.float32))
        self.last_jumps = np.full(len(offsets), -1, np.int32)
        self.jumps = array("i")  # the three numbers of each `_Jump`; as objects, they would take 4 MB an hour
        self.lowest = 0  # the offset of the lowest route that still has a chance

    @property
    def best(self) -> int:
        return self.offsets[int(self.scores.argmax())]

    def move_to(self, offsets: range) -> None:
        index = np.array(offsets) - self.offsets.start
        known, index = (index >= 0) & (index < len(self.offsets)), index.clip(0, len(self.offsets) - 1)
        if known.any():
            self.scores = np.where(known, self.scores[index], -np.inf).astype(np.float32)
            self.offsets, self.last_jumps = offsets, self.last_jumps[index]

    def allow_jump(self, frame: int) -> None:
        """From a few states only, so that a few records a step are the whole history.

        They are the best, and the best of those below it, which a repeated phrase may have put behind for a while.
        """
        self.scores -= self.scores.max()
        scores, jumps, rivals = self.scores.copy(), self.last_jumps.copy(), self.scores
        for _ in range(SOURCES):
            source = int(rivals.argmax())
            if rivals[source] < -WAY_BACK:
                break
            self.lowest = self.offsets[source]
            arriving = np.full(len(rivals), scores[source] - JUMP_COST, np.float32)
            arriving[:source] -= np.minimum(BACK_COST * np.arange(source, 0, -1, dtype=np.float32), WAY_BACK)
            self.jumps.extend(_Jump(int(jumps[source]), frame, self.lowest))
            reached = slice(len(arriving))
            np.putmask(self.last_jumps[reached], arriving > self.scores[reached], len(self.jumps) - 3)
            np.maximum(self.scores[reached], arriving, out=self.scores[reached])
            below = slice(max(0, source - SAME))
            rivals = np.where(scores[below] > arriving[below] + JUMP_COST, scores[below], -np.inf)
            if not len(rivals):
                break

    def legs(self, frames: int) -> list[Leg]:
        ends = [_Jump(int(self.last_jumps[self.scores.argmax()]), frames, self.best)]
        while ends[-1].before >= 0:
            ends.append(_Jump(*self.jumps[ends[-1].before : ends[-1].before + 3]))
        return [Leg(a.frame, b.frame, b.offset) for a, b in itertools.pairwise([_Jump(-1, 0, 0), *reversed(ends)])]


def _without_detours(mics: Spool, fars: Spool, legs: list[Leg]) -> list[Leg]:
    """A phrase that is heard twice fits best where it is heard best. But if it also fits in place, it was there."""

    def also_fits(leg: Leg, offset: int) -> bool:
        if abs(offset - leg.offset) < SECOND:
            return False
        return bool(strengths(mics, fars, leg._replace(offset=offset))[0] > max(5, strengths(mics, fars, leg)[0] / 5))

    kept: list[Leg] = []
    for found in legs:
        leg = _nearest_repeat(mics, fars, found, kept[-1].offset if kept else 0)
        if kept and abs(leg.offset - kept[-1].offset) <= 1 and leg != found or kept and also_fits(leg, kept[-1].offset):
            kept[-1] = kept[-1]._replace(stop=leg.stop)
        elif kept and also_fits(kept[-1], leg.offset):
            kept[-1] = leg._replace(start=kept[-1].start)
        else:
            kept.append(leg)
    return kept


def _nearest_repeat(mics: Spool, fars: Spool, leg: Leg, before: int) -> Leg:
    """Of the offsets at which a leg fits from end to end, the one with the smallest jump from the offset `before`."""
    jump = abs(leg.offset - before)
    if jump < SECOND:
        return leg
    # After the first leg, a jump back would hear again what the leg before has explained.
    lowest = before - (jump if leg.offset < before or not leg.start else SAME)
    offsets = np.arange(lowest, before + jump + 1)
    fits = np.abs(offsets - leg.offset) > SECOND
    for start in {leg.start, max(leg.start, leg.stop - int(60 * SECOND))}:
        found = strengths(mics, fars, Leg(start, leg.stop, lowest), len(offsets) - 1)
        fits &= found > max(5, AS_STRONG * found[leg.offset - lowest])
    return leg._replace(offset=int(offsets[_nearest(found, fits, before - lowest)])) if fits.any() else leg


def _nearest(found: np.ndarray, fits: np.ndarray, place: int) -> int:
    """The index of that peak of the strengths `found` which `fits`, and is nearest to `place`."""
    rivals = np.flatnonzero(fits)
    nearest = rivals[np.abs(rivals - rivals[np.abs(rivals - place).argmin()]) <= SAME]
    return int(nearest[found[nearest].argmax()])


def _fit(mics: Spool, fars: Spool, leg: Leg) -> np.ndarray:
    """For each step of a leg (2, steps): the likeness at its offset or next to it, and the far end's weight."""
    steps = []
    for start in range(leg.start, leg.stop, 16 * BATCH):
        count = -(-min(16 * BATCH, leg.stop - start) // STEP) * STEP
        far, mic = fars.read(start, count)[:, :BANDS], mics.read(start + leg.offset - 1, count + 2)[:, :BANDS]
        others = (mic[:-2], mic[1:-1], mic[2:], far)
        sums = np.array([(far * other).reshape(-1, STEP * BANDS).sum(-1) for other in others])
        steps.append([sums[sums[:3].sum(-1).argmax()], sums[3]])
    return np.concatenate(steps, -1)


def _searched_again(mics: Spool, fars: Spool, leg: Leg) -> list[Leg]:
    """Where the far end plays for seconds with no echo at a leg's offset, the nearest offset that has one.

    The route misses such a jump where a phrase that repeats has lured it away.
    """
    if leg.stop - leg.start < LOST * STEP:
        return [leg] * (leg.start < leg.stop)
    own, weights = _fit(mics, fars, leg)
    sums, played = (np.convolve(values, np.ones(LOST), "valid") for values in (own, weights))
    strength = sums / (CHANCE * np.sqrt(played + 1))
    fitting, offsets = np.flatnonzero(strength > FOUND), leg.offset + np.arange(-FARTHEST, FARTHEST + 1)

    def around(step: int, steps: int) -> np.ndarray:
        start = leg.start + step * STEP
        return strengths(mics, fars, Leg(start, min(leg.stop, start + steps * STEP), int(offsets[0])), 2 * FARTHEST)

    for step in np.flatnonzero((strength < FAINT) & (played > LOST))[:: LOST // 2].tolist():
        found = around(step, 3 * LOST)  # the first seconds may be those whose echo was lost
        if found.max() > FOUND and len(fitting):  # an offset that also fits where this one does is only a repeat
            distances = np.abs(fitting - step)
            near = fitting[distances <= distances.min() + 2 * LOST]
            best = int(near[strength[near].argmax()])
            found *= around(best, LOST) < AS_STRONG * strength[best]
        if found.max() <= FOUND:
            continue
        offset = int(offsets[_nearest(found, found > max(FOUND, found.max() / 3), FARTHEST)])
        ahead = np.cumsum(np.append(0, _fit(mics, fars, leg._replace(offset=offset))[0] - own))
        ahead[0], ahead[-1] = ahead[0] - JUMP_COST, ahead[-1] + JUMP_COST  # at the leg's ends there is no new jump
        first, last = int(ahead[: step + LOST].argmin()), step + LOST + int(ahead[step + LOST :].argmax())
        if ahead[last] - ahead[first] > 2 * JUMP_COST:
            start, stop = leg.start + first * STEP, min(leg.stop, leg.start + last * STEP)
            legs = [leg._replace(stop=start), Leg(start, stop, offset)]
            return [each for each in legs if each.start < each.stop] + _searched_again(
                mics, fars, leg._replace(start=stop)
            )
    return [leg]


def find_route(mics: Spool, fars: Spool) -> list[Leg]:
    """Legs that cover the far end. Where it has no echo, they follow chance."""

    def around(centre: int, reach: tuple[int, int]) -> range:
        return range(max(centre + reach[0], -fars.frames), min(centre + reach[1], mics.frames) + 1)

    trellis, sure, heard = _Trellis(around(0, WIDE)), 0, 0.0
    recent: deque[tuple[float, float]] = deque(maxlen=32)  # each step's gain and weight
    for first in range(0, fars.frames, BATCH):
        offsets, far = trellis.offsets, fars.read(first, BATCH)[:, :BANDS]
        if np.square(far).sum() < 0.1:
            continue
        mic = mics.read(first + offsets.start, len(offsets) + BATCH - 1)[:, :BANDS]
        for at in range(0, BATCH, STEP):
            if (weight := float(np.square(far[at : at + STEP]).sum())) > 0.05:
                trellis.allow_jump(first + at)
                now = first + at + offsets.start
                low, high = (min(max(0, frame - now), len(offsets)) for frame in (-STEP, mics.frames))
                if low < high:
                    trellis.scores[low:high] += likeness(far[at : at + STEP], mic[at + low : at + high + STEP - 1])
                recent.append((float(trellis.scores.max()), weight))
                heard += weight
        gain, weight = np.sum(recent, 0) if recent else (0, 0)
        plain = gain > PLAIN * weight + JUMP_COST / 2
        sure = trellis.best if plain else sure
        if heard > SETTLING:
            near = around(sure, (max(WIDE[0], min(0, trellis.lowest - sure) + NARROW[0]), NARROW[1]))
            trellis.move_to(near if plain else around(sure, WIDE))
    legs = _without_detours(mics, fars, trellis.legs(fars.frames))
    for _ in range(SEARCHES):
        if (mended := [part for leg in legs for part in _searched_again(mics, fars, leg)]) == legs:
            break
        legs = _without_detours(mics, fars, mended)
    return legs

"""Taking the far end from its queue, and skipping what the loudspeaker has played while nothing was captured.

The queue's length cannot tell a backlog from a long reply. The sound can: in a backlog, the microphone hears what is
still queued. So while anything stays queued, each frame of the microphone is compared with each of the queue, by
fingerprints: one bit for each pair of neighbouring bands, which says which of the two has risen more.
"""

import numpy as np

from diffaec.live.far_queue import FarQueue
from diffaec.live.settings import Settings, rounded_up

RATE = 8000  # at which fingerprints are taken
HOP, FRAME = 128, 256  # a fingerprint compares two frames, end to end
FIRST_BIN, BITS = 8, 48  # bands are pairs of bins, from 250 Hz
PAST = 130  # hops before the queue's head, within which the canceller finds an echo by itself
MOST_NEW = 32  # fingerprints of the queue that are taken in one hop
MEMORY = 0.98
CLEAR = 6.0  # a score that chance, whose deviation is 0.9, does not reach
AS_GOOD = 0.8  # of the best. A phrase may be queued twice, and the earliest place that fits is the true one
IN_STEP = 0.5  # a place that needs no skip wins with so little
LEAST_DELAY, WANTED_DELAY = 0.005, 0.05  # seconds by which an echo follows the queue's head
LEAST_SKIP = 0.004
SPELL = 16  # hops. Only what has stayed queued for one or two of these is skipped


def span(rate: int) -> int:
    """The samples that a fingerprint needs."""
    return rounded_up(2 * FRAME, rate, RATE)


def fingerprint(samples: np.ndarray, rate: int) -> np.ndarray:
    """(BITS,) of 1 and -1, or of 0 for digital silence."""
    edges = -(-np.arange(2 * FRAME + 1) * rate // RATE)
    frames = (np.add.reduceat(samples, edges[:-1]) / np.diff(edges)).reshape(2, FRAME)
    powers = np.abs(np.fft.rfft(frames * np.sin(np.pi * np.arange(FRAME) / FRAME))) ** 2
    before, now = powers[:, FIRST_BIN : FIRST_BIN + 2 * (BITS + 1)].reshape(2, -1, 2).sum(-1)
    return np.where(now[1:] * before[:-1] > now[:-1] * before[1:], 1, -1) * (before.any() and now.any())


def _end_of(hop: int, rate: int) -> int:
    return hop * HOP * rate // RATE


class Backlog:
    """Belongs to the thread that captures."""

    def __init__(self, queue: FarQueue, settings: Settings) -> None:
        self._queue, self._settings = queue, settings
        self._prints = np.zeros((PAST + 2 + int(settings.queue_seconds * RATE / HOP), BITS), np.int8)  # a ring
        self._scores, self._scored = np.zeros(len(self._prints), np.float32), 0  # from PAST hops before the head
        self._mic = np.zeros(span(settings.rate), np.float32)
        self._heard = self._hops = self._known = self._expected = self.skipped = 0
        self._shortest = [0, 0]  # the queue's length, in this spell and the last

    @property
    def skippable(self) -> int:
        """The frames that have lately stayed queued."""
        return min(self._shortest)

    def take(self, mic: np.ndarray, count: int) -> np.ndarray:
        """`count` frames of the far end for these samples of the microphone, with silence where there are none."""
        far, done, given = np.zeros((count, self._settings.far_channels), np.float32), 0, 0
        while done < len(mic):
            missing = _end_of(self._hops + 1, self._settings.rate) - self._heard
            piece = mic[done : done + missing]
            done, self._heard = done + len(piece), self._heard + len(piece)
            self._mic = np.concatenate([self._mic, piece])[len(piece) :]
            wanted = count * done // len(mic) - given
            if self._queue.head != self._expected:  # it ran dry, or was cleared
                self._forget()
            self._expected, frames = self._queue.head + wanted, self._queue.take(wanted)
            far[given : given + len(frames)], given = frames, given + wanted
            self._shortest[0] = min(self._shortest[0], self._queue.length)
            if len(piece) == missing:
                self._end_hop()
        return far

    def _forget(self) -> None:
        self._scores[: self._scored], self._scored = 0, 0

    def _end_hop(self) -> None:
        queue, rate, head = self._queue, self._settings.far_rate, self._expected
        self._hops += 1
        if queue.length >= LEAST_SKIP * rate and queue.head == head:
            first = head * RATE // (HOP * rate) - PAST
            self._score(first)
            if (place := self._best_place()) is not None:
                lead = ((first + place) * HOP / RATE - head / rate) * rate  # of what is heard, over the head
                skip = min(self.skippable, int(lead + WANTED_DELAY * rate))
                if lead > -LEAST_DELAY * rate and skip >= LEAST_SKIP * rate:
                    queue.skip_to(head + skip)
                    self.skipped, self._shortest = self.skipped + skip, [0, 0]
        if not self._hops % SPELL:
            self._shortest = [queue.length, self._shortest[0]]

    def _score(self, first: int) -> None:
        queue, rate, size = self._queue, self._settings.far_rate, len(self._prints)
        self._known = max(self._known, first)
        for _ in range(MOST_NEW):
            if (end := _end_of(self._known, rate)) > queue.end or self._known == first + size:
                break
            self._prints[self._known % size] = fingerprint(queue.read(end - span(rate), span(rate)).sum(-1), rate)
            self._known += 1
        count = self._known - first
        self._scored = max(self._scored, count)
        self._scores[: self._scored] *= MEMORY
        heard = fingerprint(self._mic, self._settings.rate).astype(np.float32)
        self._scores[:count] += self._prints[np.arange(first, self._known) % size] @ heard / BITS

    def _best_place(self) -> float | None:
        """In hops, from PAST before the head; if any is clear."""
        scores = self._scores[: self._scored]
        if scores.max(initial=0) < CLEAR:
            return None
        pairs = scores + np.append(scores[1:], 0)  # a match may fall between two hops
        peak = int(np.argmax(pairs >= np.where(np.arange(len(pairs)) < PAST, IN_STEP, AS_GOOD) * pairs.max()))
        while peak + 1 < len(scores) and scores[peak + 1] > scores[peak]:
            peak += 1
        if not 0 < peak < len(scores) - 1:
            return peak
        before, top, after = scores[peak - 1 : peak + 2].tolist()
        return peak + (before - after) / min(2 * (before - 2 * top + after), -1e-9)

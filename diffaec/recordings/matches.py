"""Which legs of a route are echo, and which are chance, or the talker's own voice coming back in the far end."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from diffaec.recordings import route
from diffaec.recordings.offset import SEGMENT, Offset, find_offset
from diffaec.recordings.route import SECOND, Leg
from diffaec.recordings.spectra import HOP
from diffaec.recordings.spool import Reader, Spool

CLEAR, LIKELY = 7.0, 4.0  # strengths of a leg: enough alone, and enough with an exact offset
LONGEST_SIDETONE = 1000  # samples
SAME_GAIN = 4.0  # dB
ROUND_TRIP = (2, int(2.5 * SECOND))  # frames by which a voice that returns may be ahead of the echo


@dataclass(frozen=True)
class Match:
    leg: Leg
    offsets: list[Offset]
    strength: float

    @property
    def is_real(self) -> bool:
        steady = len(self.offsets) > 2 and np.median(np.abs(np.diff([o.samples for o in self.offsets]))) < 10
        return bool(self.strength > (LIKELY if self.offsets else CLEAR) or steady)

    @property
    def direction(self) -> int:
        """1 if a room rings on after the peak, as in an echo; -1 if it rings in the far end; else 0."""
        after, before = (sum(getattr(offset, side) for offset in self.offsets) + 1 for side in ("after", "before"))
        return int(after > 1.2 * before) - int(before > 1.35 * after)

    @property
    def may_be_swapped(self) -> bool:
        """It comes a little before its source, and no room tells that the recordings only began apart."""
        return self.direction <= 0 and -ROUND_TRIP[1] < self.leg.offset < 0


class _Levels(NamedTuple):
    gain: float  # dB from the far end to the microphone
    only_far: int  # loud frames of the far end that the microphone lacks
    only_mic: int


@dataclass(frozen=True)
class Matcher:
    mic: Reader
    far: Reader
    mic_shapes: Spool
    far_shapes: Spool

    def match(self, leg: Leg) -> Match:
        start, stop = leg.start * HOP, leg.stop * HOP
        edges = np.linspace(start, stop, 1 + -(-(stop - start) // SEGMENT)).astype(int).tolist()
        found = (
            find_offset(self.mic, self.far, a, min(SEGMENT, b - a), leg.offset * HOP)
            for a, b in zip(edges, edges[1:], strict=False)
        )
        return Match(leg, list(filter(None, found)), float(route.strengths(self.mic_shapes, self.far_shapes, leg)[0]))

    def _echo_behind(self, leg: Leg) -> Match | None:
        """A weaker match a round trip later, with a room of its own."""
        later = route.strengths(self.mic_shapes, self.far_shapes, leg, ROUND_TRIP[1])[ROUND_TRIP[0] + 1 :]
        if later.max() < LIKELY:
            return None
        match = self.match(leg._replace(offset=leg.offset + ROUND_TRIP[0] + 1 + int(later.argmax())))
        return match if match.is_real and match.direction > 0 else None

    def _levels(self, leg: Leg) -> _Levels:
        count = min(leg.stop - leg.start, int(120 * SECOND))
        far, mic = (
            self.far_shapes.read(leg.start, count)[:, -1],
            self.mic_shapes.read(leg.start + leg.offset, count)[:, -1],
        )
        far_loud, mic_loud = (level > np.percentile(level, 95) - 12 for level in (far, mic))
        if not (far_loud & mic_loud).any():
            return _Levels(np.nan, 0, 0)
        gain = float(np.median((mic - far)[far_loud & mic_loud]))
        excess = far + gain - mic
        return _Levels(gain, int((far_loud & (excess > 18)).sum()), int((mic_loud & (excess < -18)).sum()))

    def echoes(self) -> tuple[list[Match], bool]:
        """The matches that are echo, and whether any other ran from the microphone to the far end."""
        matches = [
            match for match in map(self.match, route.find_route(self.mic_shapes, self.far_shapes)) if match.is_real
        ]
        found, returned, last_sure = [], False, None
        for index, match in enumerate(matches):
            if match.direction > 0:
                found.append(last_sure := match)
            elif behind := self._echo_behind(match.leg):
                found.append(last_sure := behind)
                returned = True
            elif not match.direction and found and self._takes_over(match, found[-1]):
                found.append(match)
            elif match.direction < 0 or self._is_ahead(match, last_sure, matches[index + 1 : index + 2]):
                returned = True
            else:
                found.append(match)
        return found, returned

    def _takes_over(self, match: Match, echo: Match) -> bool:
        """Whether it is that echo, after lost samples. A voice that returned as loud would have had its own echo."""
        return abs(self._levels(match.leg).gain - self._levels(echo.leg).gain) < SAME_GAIN

    def _is_ahead(self, match: Match, before: Match | None, after: list[Match]) -> bool:
        """Whether a match with no room is a round trip ahead of an echo. A faint echo may hide its room."""

        def ahead_of(offset: int) -> bool:
            return ROUND_TRIP[0] < offset - match.leg.offset < ROUND_TRIP[1]

        plain = bool(match.offsets) and np.median([abs(offset.strength) for offset in match.offsets]) > 20
        rooms = [other for other in (before, *after) if other and other.direction > 0]
        if plain and any(ahead_of(other.leg.offset) for other in rooms):
            return True
        # An echo repeats all of the far end, and a voice that returns repeats all of the microphone.
        _, only_far, only_mic = self._levels(match.leg)
        is_sidetone = plain and -LONGEST_SIDETONE < match.offsets[0].samples < -2 and only_mic < 10
        return bool(is_sidetone or (ahead_of(0) and only_far > 20 + 3 * only_mic))

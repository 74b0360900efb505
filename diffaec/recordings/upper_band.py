"""Back to the microphone's own rate, with the band above 8 kHz that the canceller never saw."""

import itertools
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import soxr

from diffaec import high_band
from diffaec.config import SAMPLE_RATE
from diffaec.recordings.alignment import Alignment
from diffaec.recordings.reading import Recording, Tap, resampled
from diffaec.recordings.spool import Spool


def _far_powers(band: high_band.HighBand, far: Recording, rate: int, into: Spool) -> None:
    """On the far end's own timeline."""
    size, state = high_band.MOST_FRAMES * band.hop, band.initial_state(1)
    played = Tap(resampled((chunk.mean(-1, keepdims=True) for chunk in far.chunks()), far.track.rate, rate, 1), 1)
    for _ in range(0, int(far.seconds * rate) + band.hop, size):
        into.append(band.far_powers(state, played.read(size).T)[0])


def _aligned(powers: Spool, applied: Alignment, frames: np.ndarray, hop: float) -> np.ndarray:
    """At the microphone's `frames`. `hop` is in samples at 16 kHz."""
    places = np.rint(applied.far_times(frames * hop) / hop)
    found, known = np.zeros((len(frames), powers.width), np.float32), np.flatnonzero(~np.isnan(places))
    for run in np.split(known, 1 + np.flatnonzero(np.diff(places[known]) != 1)):
        if len(run):
            found[run] = powers.read(int(places[run[0]]), len(run))
    return found


def at_own_rate(
    nears: Iterable[np.ndarray],
    mic: Recording,
    far: Recording,
    applied: Alignment,
    new_spool: Callable[[int], Spool],
    gated: bool,
) -> Iterator[np.ndarray]:
    """The finished output, from chunks (frames, channels) of the result at 16 kHz. Above that rate it never ends."""
    rate, count = mic.track.rate, len(mic.dc)
    lower = resampled(nears, SAMPLE_RATE, rate, count)
    if rate <= SAMPLE_RATE:
        yield from lower
        return

    def round_trip(signal: np.ndarray) -> np.ndarray:
        return soxr.resample(soxr.resample(signal, rate, SAMPLE_RATE), SAMPLE_RATE, rate)

    hop = high_band.hop_at(rate)
    band = high_band.HighBand(rate, high_band.passed_by(round_trip, hop), gated=gated)
    _far_powers(band, far, rate, powers := new_spool(len(high_band.EDGES)))
    lead, size, state = high_band.BEHIND * hop, high_band.MOST_FRAMES * hop, band.initial_state(count)
    heard, late = Tap(mic.chunks(), count), Tap(itertools.chain([np.zeros((lead, count), np.float32)], lower), count)
    held = np.zeros((count, hop), np.float32)  # what is to be added to the next hop of the result
    for first in itertools.count(0, high_band.MOST_FRAMES):
        played = _aligned(powers, applied, first + np.arange(high_band.MOST_FRAMES), hop * SAMPLE_RATE / rate)
        near = late.read(size).T
        higher = np.hstack([held, band.process(state, heard.read(size).T, played[None].repeat(count, 0), near)])
        held = higher[:, size:]
        yield (near + higher[:, :size]).T[0 if first else lead :]

"""Back to the microphone's own rate, with the band above 8 kHz that the canceller never saw."""

from collections.abc import Iterable, Iterator

import numpy as np

from diffaec.config import SAMPLE_RATE
from diffaec.recordings.reading import Recording, Tap, resampled


def at_own_rate(pieces: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]], mic: Recording) -> Iterator[np.ndarray]:
    """The finished output, from pieces of the result, the microphone and the gain (frames, channels) at 16 kHz."""
    rate, count = mic.track.rate, len(mic.dc)
    if rate <= SAMPLE_RATE:
        yield from resampled((near for near, _, _ in pieces), SAMPLE_RATE, rate, count)
        return
    # The gain applies to the whole microphone, so it is taken off the lower band first.
    whole, parts = (
        Tap(mic.chunks(), count),
        (np.concatenate([near - gain * low, gain], -1) for near, low, gain in pieces),
    )
    for chunk in resampled(parts, SAMPLE_RATE, rate, 2 * count):
        yield chunk[:, :count] + chunk[:, count:] * whole.read(len(chunk))

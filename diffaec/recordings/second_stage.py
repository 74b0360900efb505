"""A network for whole sequences behind the linear filter, on a recording of any length in bounded memory."""

from collections.abc import Callable

import numpy as np

from diffaec.config import SAMPLE_RATE
from diffaec.recordings.spool import Reader, Spool

WINDOW, OVERLAP = 30 * SAMPLE_RATE, 4 * SAMPLE_RATE

Network = Callable[..., np.ndarray]  # from the error, the echo estimate and the far end, (channels, time) each


def enhance(network: Network, error: Reader, mic: Reader, far: Reader, samples: int, into: Spool) -> Spool:
    """Two windows cross over in the middle half of their overlap, so neither's edge is heard."""
    fade = np.linspace(-0.5, 1.5, OVERLAP).clip(0, 1)[:, None]
    for start in range(0, max(1, samples - OVERLAP), WINDOW - OVERLAP):
        count = min(WINDOW, samples - start)
        left, played = error(start, count).T, far(start, count).mean(-1)
        made = network(left, mic(start, count).T - left, np.broadcast_to(played, left.shape)).T
        if start:
            made[:OVERLAP] = fade * made[:OVERLAP] + (1 - fade) * into.read(start, OVERLAP)
        into.write(start, made)
    return into

"""Back to the microphone's own rate, with the band above 8 kHz that the canceller never saw."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from diffaec.config import SAMPLE_RATE
from diffaec.recordings.reading import Recording, Tap, resampled

TOP = (5 / 8, 7.25 / 8)  # of the bins: 5 kHz up to where a resampler begins to roll off


def top_gain(mic_power: Tensor, error_power: Tensor, mask: Tensor) -> Tensor:
    """The gain (..., blocks) for the upper band, from powers and mask (..., blocks, bins).

    It is the mask's at the top of its band, times the linear filter's there: no filter has removed any echo
    from the upper band, so the mask alone would let too much through.
    """
    top = slice(*(int(share * mask.shape[-1]) for share in TOP))
    kept = (mask.square() * torch.minimum(error_power, mic_power))[..., top].sum(-1)
    return (kept / (mic_power[..., top].sum(-1) + 1e-20)).sqrt()


def at_own_rate(pieces: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]], mic: Recording) -> Iterator[np.ndarray]:
    """The finished output, from pieces of the result, the microphone and the gain (frames, channels) at 16 kHz."""
    rate, count = mic.track.rate, len(mic.dc)
    if rate <= SAMPLE_RATE:
        yield from resampled((near for near, _, _ in pieces), SAMPLE_RATE, rate, count)
        return
    whole = Tap(mic.chunks(), count)
    for chunk in resampled((np.concatenate(piece, -1) for piece in pieces), SAMPLE_RATE, rate, 3 * count):
        near, lower_band, gain = np.split(chunk, 3, -1)
        yield near + gain.clip(0, 1) * (whole.read(len(chunk)) - lower_band)

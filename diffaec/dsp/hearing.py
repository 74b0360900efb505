"""How loud a spectrum sounds, band by band."""

import torch
from torch import Tensor

from diffaec.config import SAMPLE_RATE

BANDS = 42  # half a Bark each
LISTENING_LEVEL_DB = 82.0  # of a signal with an RMS of one


def _hertz(bark: Tensor) -> Tensor:
    """Traunmüller's scale."""
    return 1960 * (bark + 0.53) / (26.28 - bark)


def _edges(like: Tensor) -> Tensor:
    return _hertz(torch.linspace(0.4, 21, BANDS + 1, device=like.device))


def band_levels(powers: Tensor) -> Tensor:
    """Powers of frames (..., bins) -> (..., BANDS), in units of 0 dB of sound pressure."""
    bins = powers.shape[-1]
    edges = _edges(powers) / (SAMPLE_RATE / 2) * (bins - 1)
    below = (edges - torch.arange(bins, device=powers.device)[:, None] + 0.5).clamp(0, 1)
    return powers @ below.diff().to(powers.dtype) * (10 ** (LISTENING_LEVEL_DB / 10) / (bins - 1) ** 2)


def loudness(levels: Tensor) -> Tensor:
    """Zwicker's law, in sones per Bark, over Terhardt's threshold in quiet."""
    khz = _edges(levels).unfold(0, 2, 1).mean(-1) / 1000
    threshold = 10 ** ((3.64 * khz**-0.8 - 6.5 * torch.exp(-0.6 * (khz - 3.3) ** 2) + 1e-3 * khz**4) / 10)
    return 0.19 * ((levels + threshold) ** 0.23 - threshold**0.23)

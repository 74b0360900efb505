"""Speech without its recording's own noise and rumble, as a target or as the reference of a measure."""

import numpy as np
import torch
import torch.nn.functional as F

from diffaec.config import SAMPLE_RATE
from diffaec.dsp.framing import Stft, pad_to_blocks, power

HOP = 256
RUMBLE_HERTZ = 60
PAUSES = 0.08  # the share of a recording's frames, the quietest, that are taken for its noise
NOISIEST = 0.05  # of the mean power: a recording whose quietest frames are louder has no pauses
MARGIN = 4.0  # a bin's power over the noise's, where it is lowered by 6 dB


def without_noise(samples: np.ndarray) -> np.ndarray:
    """One recording (time,), high-passed, and gated bin by bin at the spectrum of its pauses."""
    stft = Stft(HOP, "sqrt_hann")
    spectra = stft(pad_to_blocks(torch.tensor(samples, dtype=torch.float32), HOP, extra=1))
    spectra = spectra * (torch.arange(HOP + 1) * SAMPLE_RATE / (2 * HOP) > RUMBLE_HERTZ)
    powers = power(spectra)
    loudness = powers.sum(-1)
    heard = powers[loudness > 1e-8 * loudness.mean()]  # digital silence tells nothing of the noise
    if not len(heard):
        return np.zeros(len(samples), np.float32)
    noise = heard[heard.sum(-1).argsort()[: 1 + int(PAUSES * len(heard))]].mean(0)
    noise = noise * (NOISIEST * loudness.mean() / noise.sum()).clamp_max(1)
    nearby = F.avg_pool2d(powers[None], 3, 1, 1, count_include_pad=False)[0]
    gain = 1 / (1 + (MARGIN * noise / (nearby + 1e-20)) ** 3)
    return stft.inverse(gain * spectra)[: len(samples)].numpy()

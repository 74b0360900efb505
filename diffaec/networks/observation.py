"""What the device canceller shows its network."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffaec.dsp.framing import SILENCE

FLOOR = 1e-8  # of a power relative to its level


class Observation(NamedTuple):
    """What a device canceller's network sees of one block. All spectra are windowed.

    Attributes:
        mic: (..., bins), complex; the microphone's spectrum Y.
        error: (..., bins), complex; Y less the echo estimate D̂.
        far: (..., bins), complex; the far end, delayed to match its echo.
        far_powers: (..., 2, bins); the power of that, and of the far end at the delay that scores best just now.
        residual_power: (..., bins); the echo that the filter expects to miss.
        levels: (..., 3, 1); decaying peaks of the mean power of the microphone and of those two far ends.
        moments: (..., 4, bins); running means of |Y|², of |D̂|², and of the real and imaginary part of Y D̂*.
        kept: (..., bins); the mean power that the mask has let through.
        removed: (..., bins); the mean power that it has taken out.
        cues: (..., cues); the state of the delay estimation.
        far_bands: (..., 2, bands); the far end under the attention over all delays, and as lately played. It is None
            without the config's `envelopes`.
        leakage: (..., 3, bins); three estimates of the residual echo's power. It is None without `leakage`.
        noise: (..., bins); the power of the room's steady noise. It is None without `leakage` or added noise.
    """

    mic: Tensor
    error: Tensor
    far: Tensor
    far_powers: Tensor
    residual_power: Tensor
    levels: Tensor
    moments: Tensor
    kept: Tensor
    removed: Tensor
    cues: Tensor
    far_bands: Tensor | None
    leakage: Tensor | None
    noise: Tensor | None

    @property
    def echo(self) -> Tensor:
        """D̂ (..., bins), complex."""
        return self.mic - self.error

    def safe_levels(self) -> list[Tensor]:
        """To divide by: the microphone's level (..., 1, 1), and the far ends' (..., 2, 1)."""
        return list((self.levels + 1e3 * SILENCE).split([1, 2], -2))

    def mean_error_power(self) -> Tensor:
        """The running mean of |Y - D̂|² (..., bins). Rounding can take it below zero behind a nearly perfect filter."""
        mic, echo, real, _ = self.moments.unbind(-2)
        return (mic + echo - 2 * real).abs() + 1e-5 * mic + SILENCE

    def coherences(self) -> Tensor:
        """Of the echo estimate with the microphone, and with the error (..., 2, bins)."""
        mic, echo, real, imag = self.moments.unbind(-2)
        echo, excess = echo + SILENCE, real - echo
        with_mic = (real * real + imag * imag) / echo / (mic + SILENCE)
        with_error = (excess * excess + imag * imag) / echo / self.mean_error_power()
        return torch.stack([with_mic, with_error], -2).clamp_max(1)

"""What the device canceller shows its network, and the running means and peaks that this takes."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffaec.dsp.framing import SILENCE, hold_peak, power, smooth

LEVEL_MEMORY = 0.995  # 1.4 dB a second
COHERENCE_MEMORY = 0.85
KEPT_MEMORY = 0.5
REMOVED_MEMORY = 0.9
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


class PostfilterState(NamedTuple):
    """The features that are carried from block to block, as in `Observation`, and the network's own state."""

    levels: Tensor
    moments: Tensor
    kept: Tensor
    removed: Tensor
    network: Any


def initial_postfilter(zero: Tensor, bins: int, network: Any) -> PostfilterState:
    levels, moments, zeros = (zero.new_zeros(*zero.shape, *shape) for shape in ((3, 1), (4, bins), (bins,)))
    return PostfilterState(levels, moments, zeros, zeros, network)


def track_signals(state: PostfilterState, mic: Tensor, error: Tensor, far_powers: Tensor) -> PostfilterState:
    """Take in a block's spectra (..., bins) and the far ends' powers (..., 2, bins)."""
    echo, mic_power = mic - error, power(mic)
    cross = mic * echo.conj()
    moments = smooth(state.moments, torch.stack([mic_power, power(echo), cross.real, cross.imag], -2), COHERENCE_MEMORY)
    loudness = torch.cat([mic_power.unsqueeze(-2), far_powers], -2).mean(-1, keepdim=True)
    return state._replace(levels=hold_peak(state.levels, loudness, LEVEL_MEMORY), moments=moments)


def track_mask(state: PostfilterState, mask: Tensor, unmasked_power: Tensor) -> PostfilterState:
    return state._replace(
        kept=smooth(state.kept, mask * mask * unmasked_power, KEPT_MEMORY),
        removed=smooth(state.removed, (1 - mask) ** 2 * unmasked_power, REMOVED_MEMORY),
    )


def shrink_estimate(state: PostfilterState, factor: Tensor) -> PostfilterState:
    """The moments as if the echo estimate had been scaled by `factor` (..., bins) all along."""
    mic, echo, real, imag = state.moments.unbind(-2)
    return state._replace(moments=torch.stack([mic, factor * factor * echo, factor * real, factor * imag], -2))

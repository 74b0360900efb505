"""What `default-2` and `default-3` add where the mask has closed: a little of the room's noise, and comfort noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffaec.config import DeviceConfig
from diffaec.dsp.framing import SILENCE, from_parts, hold_peak, power
from diffaec.networks.observation import Observation

TALKER_MEMORY = 0.995  # 1.4 dB a second
UNDER_THE_TALKER = 0.01  # in amplitude: noise that is kept stays 40 dB under the talker's peaks
# A linear congruential generator whose products stay under 2²⁴, so that float32 computes it exactly everywhere.
MULTIPLIER, MODULUS = 75, 65537


class AddedNoiseState(NamedTuple):
    talker: Tensor | None  # (..., 1)
    seeds: Tensor | None  # (..., bins)


def initial_state(config: DeviceConfig, zero: Tensor) -> AddedNoiseState:
    return AddedNoiseState(
        zero.unsqueeze(-1) if config.kept_noise else None,
        zero.new_zeros(*zero.shape, config.bins) if config.comfort_noise else None,
    )


def keep_noise(talker: Tensor, cleaned: Tensor, error: Tensor, noise: Tensor, most: float) -> tuple[Tensor, Tensor]:
    """Give back some of the error (..., bins), so that the room does not fall dead between the talker's words.

    No bin gets more than a share of the `noise`, so an echo's shape does not come with it. That share is at `most`,
    and follows `talker` (..., 1), a fading peak of the cleaned power, which is returned too.
    """
    talker = hold_peak(talker, power(cleaned).mean(-1, keepdim=True), TALKER_MEMORY)
    allowed = (UNDER_THE_TALKER**2 * talker / (noise.mean(-1, keepdim=True) + SILENCE)).clamp_max(most**2)
    share = (allowed * (noise / (power(error) + SILENCE)).clamp_max(1) + SILENCE).sqrt()
    return cleaned + (error - cleaned) * share, talker


def _modulo(values: Tensor) -> Tensor:
    # The half keeps the quotient clear of whole numbers, where rounding could differ between engines.
    return values - MODULUS * ((values + 0.5) / MODULUS).floor()


def white_spectrum(seeds: Tensor) -> tuple[Tensor, Tensor]:
    """Noise (..., bins), complex, of power 1 and the same in every call; and the next `seeds` (..., bins)."""
    index = torch.arange(seeds.shape[-1], dtype=seeds.dtype, device=seeds.device) + 1
    increments = _modulo(_modulo(index * index) * MULTIPLIER + 1)
    first = _modulo(MULTIPLIER * seeds + increments)
    second = _modulo(MULTIPLIER * first + increments)
    real, imag = ((draw / MODULUS - 0.5) * 6**0.5 for draw in (first, second))
    return from_parts(real, imag * ((index > 1) & (index < len(index)))), second


def add_comfort_noise(
    seeds: Tensor, cleaned: Tensor, mask: Tensor, noise: Tensor, share: float
) -> tuple[Tensor, Tensor]:
    """Where the mask has closed, add noise of the room's colour, with that `share` of its amplitude."""
    white, seeds = white_spectrum(seeds)
    return cleaned + white * (share * (1 - mask) * noise * (noise + SILENCE).rsqrt()), seeds


def add(
    config: DeviceConfig, state: AddedNoiseState, cleaned: Tensor, mask: Tensor, seen: Observation
) -> tuple[Tensor, AddedNoiseState]:
    talker, seeds = state
    if talker is not None and seen.noise is not None:
        cleaned, talker = keep_noise(talker, cleaned, seen.error, seen.noise, config.kept_noise)
    if seeds is not None and seen.noise is not None:
        cleaned, seeds = add_comfort_noise(seeds, cleaned, mask, seen.noise, config.comfort_noise)
    return cleaned, AddedNoiseState(talker, seeds)

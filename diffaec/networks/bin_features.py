"""An observation as the inputs of the token network. All are ratios, so the signals' levels do not matter."""

import torch
import torch.nn.functional as F
from torch import Tensor

from diffaec.dsp.arithmetic import exact_product, settled, squash
from diffaec.dsp.framing import SILENCE, from_parts, power
from diffaec.networks.observation import FLOOR, Observation

PHASORS = 5
COUNT = 14 + 2 * PHASORS
COMPRESSION = 0.15  # of the error's power
PHASOR_GAIN = 1.5


def phasor(other: Tensor, error: Tensor) -> Tensor:
    """The phase of `other` against the error's, with a size from 0 to 1 that tells which of the two is the stronger.

    Times the error, it is `other` itself where that is weak, and never more than the error.
    """
    own = power(error) + SILENCE
    return other * error.conj() * (own.rsqrt() * (own + power(other)).rsqrt())


def _misfit(seen: Observation) -> Tensor:
    """The complex coherence (..., bins) of the error with the echo estimate: how the filter has lately been wrong."""
    _, echo, real, imag = seen.moments.unbind(-2)
    scale = (echo + SILENCE).rsqrt() * seen.mean_error_power().rsqrt()
    return from_parts(((real - echo) * scale).clamp(-1, 1), (imag * scale).clamp(-1, 1))


def bin_features(seen: Observation, error_before: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The features (..., COUNT, block) of all bins but the top one, and the complex phasors among them."""
    assert seen.leakage is not None and seen.noise is not None
    error, echo, (mic_level, far_levels) = seen.error[..., :-1], seen.echo[..., :-1], seen.safe_levels()
    # A hop of half a frame turns every other bin of a steady tone by half a turn.
    signs = 1 - 2 * (torch.arange(error.shape[-1], device=seen.noise.device) % 2)
    before, misfit = error_before[..., :-1] * signs, _misfit(seen)[..., :-1]
    below = from_parts(*(F.pad(part[..., :-1], (1, 0)) for part in (error.real, error.imag)))
    phasors = [phasor(other, error) for other in (echo, before, seen.error[..., 1:], below)]
    phasors.append(misfit * phasors[0])

    per_level = 1 / mic_level[..., 0, :]
    level = power(error) * per_level + FLOOR
    expected = [seen.residual_power, *seen.leakage.unbind(-2), seen.noise]
    others = [power(seen.mic[..., :-1]), power(echo), *(part[..., :-1] for part in expected), power(before)]
    features = [
        (level.log() + 6) / 4,
        2 * (COMPRESSION * level.log()).exp() - 1,
        *(squash((level / (other * per_level + FLOOR)).log(), 8) / 2 for other in others),
        *(((far + FLOOR).log() + 6) / 4 for far in (seen.far_powers / far_levels)[..., :-1].unbind(-2)),
        *(2 * coherence - 1 for coherence in seen.coherences()[..., :-1].unbind(-2)),
        *(PHASOR_GAIN * part for each in phasors for part in (each.real, each.imag)),
    ]
    stacked = settled(torch.stack(features, -2))
    parts = (stacked[..., -2 * PHASORS :, :] / PHASOR_GAIN).unbind(-2)
    return stacked, [from_parts(real, imag) for real, imag in zip(parts[::2], parts[1::2], strict=True)]


def token_features(seen: Observation, bands_to_tokens: Tensor) -> Tensor:
    """What is known only in bands, or of the whole block (..., tokens, 2 + cues)."""
    assert seen.far_bands is not None
    logs = ((seen.far_bands / seen.safe_levels()[1].amax(-2, keepdim=True) + FLOOR).log() + 6) / 6
    per_token = exact_product(logs, bands_to_tokens.to(logs.dtype)).mT
    return torch.cat([per_token, seen.cues.unsqueeze(-2).expand(*per_token.shape[:-1], -1)], -1)

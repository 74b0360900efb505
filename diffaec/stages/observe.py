"""Describe the block to the network, and keep the running means and peaks that this takes."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffaec.config import DeviceConfig
from diffaec.dsp import holes, kalman, leakage, noise_floor, second_echo, stereo
from diffaec.dsp.framing import SILENCE, Stft, hold_peak, power, smooth
from diffaec.networks.interface import Results
from diffaec.networks.observation import Observation
from diffaec.stages.align import Aligned
from diffaec.stages.predict import AdaptiveState

LEVEL_MEMORY = 0.995  # 3.2 s
COHERENCE_MEMORY = 0.85  # 0.098 s
KEPT_MEMORY = 0.5  # 0.023 s
REMOVED_MEMORY = 0.9  # 0.15 s


class ObserveState(NamedTuple):
    levels: Tensor  # these four are as in `Observation`
    moments: Tensor
    kept: Tensor
    removed: Tensor
    holes: holes.HoleState | None
    leakage: leakage.LeakageState | None
    floor: noise_floor.FloorState | None

    def share_kept(self) -> Tensor:
        """The power (..., 1) that the mask has lately let through, over the microphone's peak."""
        return self.kept.mean(-1, keepdim=True) / (self.levels[..., 0, :] + SILENCE)


def initial_state(config: DeviceConfig, zero: Tensor) -> ObserveState:
    levels, moments, zeros = (zero.new_zeros(*zero.shape, *x) for x in ((3, 1), (4, config.bins), (config.bins,)))
    return ObserveState(
        levels=levels,
        moments=moments,
        kept=zeros,
        removed=zeros,
        holes=holes.initial_holes(config, zero) if config.holes else None,
        leakage=leakage.initial_leakage(config, zero) if config.leakage else None,
        floor=noise_floor.initial_floor(config, zero) if config.tracks_noise else None,
    )


def observe(
    config: DeviceConfig,
    state: ObserveState,
    error_frame: Tensor,
    aligned: Aligned,
    adaptive: AdaptiveState,
    stft: Stft,
) -> tuple[Observation, Tensor, ObserveState]:
    """Also returns the power (..., bins) of the echo whose far end was lost, which the filter must not learn from."""
    levels, moments, kept, removed, losses, leaks, floor = state
    mic, error, far = aligned.mic_spectrum, stft.analyse(error_frame), stft.analyse(aligned.far.far_frames)
    echo, heard = mic - error, adaptive.filter
    mic_power, error_power, echo_power, far_powers = power(mic), power(error), power(echo), power(far)
    if config.stereo:
        far_powers = stereo.add_powers(far_powers)
    if adaptive.second_echo:
        far_powers = second_echo.add_powers(adaptive.second_echo, far_powers, heard, config)

    missed, leaking, noise = torch.zeros_like(error_power), None, None
    if losses:
        missed, losses = holes.missed_echo(losses, heard, aligned.far, far_powers)
    if leaks:
        leaking, leaks = leakage.expect(leaks, far_powers[..., 1, :], echo_power)
    if floor:
        noise, floor = noise_floor.track_floor(floor, error_power)

    cross, loudness = mic * echo.conj(), torch.cat([mic_power.unsqueeze(-2), far_powers], -2).mean(-1, keepdim=True)
    moments = smooth(moments, torch.stack([mic_power, echo_power, cross.real, cross.imag], -2), COHERENCE_MEMORY)
    levels = hold_peak(levels, loudness, LEVEL_MEMORY)
    seen = Observation(
        mic=mic,
        error=error,
        far=far[..., 0, :],
        far_powers=far_powers,
        residual_power=kalman.expected_residual(power(heard.far), heard.uncertainty) + missed,
        levels=levels,
        moments=moments,
        kept=kept,
        removed=removed,
        cues=aligned.far.cues,
        far_bands=aligned.far_bands,
        leakage=leaking,
        noise=noise,
    )
    return seen, missed, ObserveState(levels, moments, kept, removed, losses, leaks, floor)


def remember(state: ObserveState, seen: Observation, results: Results, shrinkage: Tensor | None) -> ObserveState:
    """Take in the network's masks, and any factor (..., bins) by which the filter's weights have just been shrunk."""
    mask, unmasked_power, moments = results.speech.mask, power(results.speech.spectrum), state.moments
    if shrinkage is not None:  # as if the estimate had been that small all along
        mic, echo, real, imag = moments.unbind(-2)
        moments = torch.stack([mic, shrinkage * shrinkage * echo, shrinkage * real, shrinkage * imag], -2)
    return state._replace(
        moments=moments,
        kept=smooth(state.kept, mask * mask * unmasked_power, KEPT_MEMORY),
        removed=smooth(state.removed, (1 - mask) ** 2 * unmasked_power, REMOVED_MEMORY),
        leakage=leakage.learn(state.leakage, power(seen.error), results.echo_only.mask) if state.leakage else None,
    )

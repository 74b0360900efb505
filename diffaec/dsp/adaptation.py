"""The two halves of the device canceller's Kalman filter, which assumes no level and follows a drifting clock."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffaec.config import DeviceConfig
from diffaec.dsp import control, drift, kalman
from diffaec.dsp.framing import SILENCE, hold_peak, power, smooth, spread


class AdaptiveState(NamedTuple):
    filter: kalman.FilterState
    drift: Tensor  # (..., 1), in samples per block
    mean_error_power: Tensor  # (..., bins)
    mic_peak: Tensor  # (..., bins); a slowly fading peak of the power
    far_peak: Tensor  # (..., bins); likewise, summed over the partitions
    loudspeaker: Any = None  # the slots of two optional parts
    slow: Any = None


def initial_adaptive(config: DeviceConfig, zero: Tensor) -> AdaptiveState:
    zeros = zero.new_zeros(*zero.shape, config.bins)
    first = kalman.initial_filter(zero, config.all_partitions, config.bins, uncertainty=0)
    return AdaptiveState(first, zero.unsqueeze(-1), zeros, zeros, zeros)


def predict(state: AdaptiveState, mic_power: Tensor) -> tuple[AdaptiveState, Tensor]:
    """Slide a filter that has heard the new far end, and bound its P. Also returns the slide (..., 1, bins)."""
    heard, slide = state.filter, spread(drift.slide(state.drift, mic_power.shape[-1]))
    mic_peak = hold_peak(state.mic_peak, mic_power, control.PEAK_MEMORY)
    far_peak = hold_peak(state.far_peak, power(heard.far).sum(-2), control.PEAK_MEMORY)
    uncertainty = torch.minimum(heard.uncertainty, spread(control.largest_uncertainty(mic_peak, far_peak)))
    predicted = kalman.FilterState(heard.far, heard.weights * slide, uncertainty)
    return state._replace(filter=predicted, mic_peak=mic_peak, far_peak=far_peak), slide


def track_error(state: AdaptiveState, error_power: Tensor) -> AdaptiveState:
    return state._replace(mean_error_power=smooth(state.mean_error_power, error_power, control.ERROR_MEMORY))


def update(
    state: AdaptiveState,
    error: Tensor,
    noise: Tensor,
    mask: Tensor,
    controls: control.Controls,
    profile: Tensor,
    config: DeviceConfig,
) -> AdaptiveState:
    """Add the process noise, correct the weights by E and Ψ_I (..., bins), and learn the drift from that.

    `profile` (..., partitions, 1) shares new uncertainty among the partitions, in amplitude.
    """
    before = state.filter
    weight_power = power(before.weights)
    unexplained = control.unexplained_path_power(power(error), mask, power(before.far).sum(-2), state.far_peak)
    prior = kalman.predict_uncertainty(before.uncertainty, spread(controls.movement) * weight_power, config.transition)
    prior = prior + spread(controls.innovation * unexplained) * profile.to(prior.dtype).square()
    after = kalman.correct(before._replace(uncertainty=prior), error, noise, SILENCE)
    path_power = (weight_power + prior).sum(-2)
    rate = drift.learn_rate(state.drift, before.weights, after.weights, path_power, state.far_peak, config.drift_gain)
    return state._replace(filter=after, drift=rate)


def shrink(state: AdaptiveState, factor: Tensor) -> AdaptiveState:
    """Scale the weights by `factor` (..., bins)."""
    return state._replace(filter=state.filter._replace(weights=state.filter.weights * spread(factor)))

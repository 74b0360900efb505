"""The Kalman filter's second half: the update, with noise estimates that the network steers."""

from typing import NamedTuple

from torch import Tensor

from diffaec.config import DeviceConfig
from diffaec.dsp import control, drift, kalman, loudspeaker, mute, second_echo, slow_filter
from diffaec.dsp.framing import SILENCE, power, smooth, spread
from diffaec.networks.observation import Observation
from diffaec.stages.predict import AdaptiveState, Estimate


class Steering(NamedTuple):
    """All that was learnt in training, as it reaches the filter."""

    mask: Tensor  # (..., bins); it keeps all but the echo, which is the filter's observation noise
    controls: control.Controls
    profile: Tensor  # (partitions, 1); how new uncertainty is shared among them, in amplitude


def adapt(
    config: DeviceConfig, state: AdaptiveState, estimate: Estimate, seen: Observation, missed: Tensor, by: Steering
) -> tuple[Tensor | None, AdaptiveState]:
    """Also returns the factor (..., bins) by which the guard has shrunk the weights, if the config has one."""
    before, error, error_power = state.filter, estimate.own_error, power(estimate.own_error)
    controls = by.controls if config.learned_control else control.Controls(*(factor**0 for factor in by.controls))

    # The observation noise, Ψ_I. While muted, an error of zero would otherwise make the filter sure of itself.
    mean_error_power = smooth(state.mean_error_power, error_power, control.ERROR_MEMORY)
    noise = control.observation_noise(error_power, mean_error_power, by.mask, controls) + missed
    noise = noise + mute.UNHEARD * estimate.muted

    # The process noise, for an echo path that has moved and for one that is not yet learnt.
    profile, weight_power = by.profile.repeat(config.far_channels, 1), power(before.weights)
    if state.second_echo:
        profile = second_echo.share_uncertainty(state.second_echo, profile, config)
    unexplained = control.unexplained_path_power(error_power, by.mask, power(before.far).sum(-2), state.far_peak)
    prior = kalman.predict_uncertainty(before.uncertainty, spread(controls.movement) * weight_power, config.transition)
    prior = prior + spread(controls.innovation * unexplained) * profile.to(prior.dtype).square()

    after = kalman.correct(before._replace(uncertainty=prior), error, noise, SILENCE)

    # What else learns from that update.
    path_power, curve, slow, shrinkage = (weight_power + prior).sum(-2), state.loudspeaker, state.slow, None
    rate = drift.learn_rate(state.drift, before.weights, after.weights, path_power, state.far_peak, config.drift_gain)
    if curve:
        variance = (error_power + mean_error_power + seen.residual_power) / 2 + SILENCE
        curve = loudspeaker.learn(curve, before, error, variance)
    if slow:
        slow = slow_filter.average(slow, before.weights, after.weights, config.slow_memory)
    if config.guard:
        shrinkage = control.overshoot_guard(seen.moments[..., 0, :], seen.moments[..., 1, :])
        after = after._replace(weights=after.weights * spread(shrinkage))
    state = state._replace(filter=after, drift=rate, mean_error_power=mean_error_power, loudspeaker=curve, slow=slow)
    return shrinkage, state

"""The Kalman filter's first half: bring it to the present block, and estimate the echo."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffaec.config import DeviceConfig
from diffaec.dsp import clipping, control, delay, drift, kalman, loudspeaker, mute, second_echo, slow_filter
from diffaec.dsp.framing import hold_peak, power, rfft, spread
from diffaec.earlier import retired_parts
from diffaec.layout import Sizes
from diffaec.stages.align import Aligned
from diffaec.stages.mend import Inputs


class AdaptiveState(NamedTuple):
    """Of both halves."""

    filter: kalman.FilterState
    drift: Tensor  # (..., 1), in samples per block
    mean_error_power: Tensor  # (..., bins)
    mic_peak: Tensor  # (..., bins); a slowly fading peak of the power
    far_peak: Tensor  # (..., bins); likewise, summed over the partitions
    loudspeaker: loudspeaker.LoudspeakerState | None
    slow: slow_filter.SlowState | None
    second_echo: second_echo.SecondState | None
    mute: mute.MuteState | None


class Estimate(NamedTuple):
    echo: Tensor  # (..., block); the best estimate
    taken: Tensor  # (..., block); that, and what mending took from the microphone
    own_error: Tensor  # (..., bins), complex; E, of the Kalman filter alone
    muted: Tensor  # (..., 1); 1 while the microphone is


def initial_state(config: DeviceConfig, zero: Tensor) -> AdaptiveState:
    zeros, curved = zero.new_zeros(*zero.shape, config.bins), Sizes(config).curve_partitions
    return AdaptiveState(
        filter=kalman.initial_filter(zero, config.all_partitions, config.bins, uncertainty=0),
        drift=zero.unsqueeze(-1),
        mean_error_power=zeros,
        mic_peak=zeros,
        far_peak=zeros,
        loudspeaker=loudspeaker.initial_loudspeaker(zero, curved, config.bins) if config.loudspeaker else None,
        slow=slow_filter.initial_slow(config, zero) if config.slow_memory else None,
        second_echo=second_echo.initial_second(zero) if config.second_partitions else None,
        mute=mute.initial_mute(zero) if config.noisy_mute else None,
    )


def predict(
    config: DeviceConfig, state: AdaptiveState, inputs: Inputs, aligned: Aligned, moments: Tensor, nearness: Tensor
) -> tuple[Estimate, AdaptiveState]:
    """`moments` are those of the last `Observation`, and `nearness` is `clipping.nearness`."""
    state = _follow_delay(config, state, aligned.far.moved, moments)
    state = _hear_far_end(config, state, aligned)
    state = _follow_drift(state, power(aligned.mic_spectrum), aligned.far.moved)
    return _estimate(config, state, inputs, nearness)


def _follow_delay(config: DeviceConfig, state: AdaptiveState, moved: Tensor, moments: Tensor) -> AdaptiveState:
    followed = delay.follow(state.filter, moved, config.partitions)
    if state.second_echo:
        followed = second_echo.stay(state.second_echo, followed, state.filter, moved, config)
    if config.envelopes and config.restart:
        followed = retired_parts.start_over_after_a_jump(followed, state.filter, moved, moments)
    return state._replace(filter=followed)


def _hear_far_end(config: DeviceConfig, state: AdaptiveState, aligned: Aligned) -> AdaptiveState:
    sound, curve, second = aligned.far.for_filter[..., 0, :], state.loudspeaker, state.second_echo
    if curve:
        sound, curve = loudspeaker.play(curve, sound)
    heard = kalman.hear_far_end(state.filter, sound)
    if second:
        heard, second = second_echo.hear(second, heard, aligned.far, aligned.tracker, config)
    if config.stereo:
        heard = kalman.with_far_end_at(heard, config.partitions, rfft(aligned.far.for_filter[..., 1, :]))
    return state._replace(filter=heard, loudspeaker=curve, second_echo=second)


def _follow_drift(state: AdaptiveState, mic_power: Tensor, moved: Tensor) -> AdaptiveState:
    """Slide the weights by one block's drift, and bound P by the signals' peaks."""
    heard, slide = state.filter, spread(drift.slide(state.drift, mic_power.shape[-1]))
    mic_peak = hold_peak(state.mic_peak, mic_power, control.PEAK_MEMORY)
    far_peak = hold_peak(state.far_peak, power(heard.far).sum(-2), control.PEAK_MEMORY)
    uncertainty = torch.minimum(heard.uncertainty, spread(control.largest_uncertainty(mic_peak, far_peak)))
    slid = kalman.FilterState(heard.far, heard.weights * slide, uncertainty)
    slow = slow_filter.follow(state.slow, slide, moved) if state.slow else None
    return state._replace(filter=slid, mic_peak=mic_peak, far_peak=far_peak, slow=slow)


def _estimate(
    config: DeviceConfig, state: AdaptiveState, inputs: Inputs, nearness: Tensor
) -> tuple[Estimate, AdaptiveState]:
    mic, echo, slow, muting = inputs.mic, kalman.estimate_echo(state.filter), state.slow, state.mute
    if config.declip:
        echo = clipping.as_recorded(echo, mic, inputs.recorded, nearness)
    muted = torch.zeros_like(mic[..., :1], dtype=torch.bool)
    if config.mute:
        muted = retired_parts.is_digital_silence(inputs.recorded)
    if muting:
        muting = mute.by_missing_echo(muting, mic, echo)
        muted = muted | (muting.level > 0)
    muted = muted.to(mic.dtype)
    own_error = kalman.padded_spectrum(mic - echo * (1 - muted))
    if slow:
        echo, slow = slow_filter.improve(slow, echo, state.filter, own_error)
    echo = echo * (1 - muted)
    return Estimate(echo, echo + inputs.taken, own_error, muted), state._replace(slow=slow, mute=muting)

"""The paper's graph, with what real devices need: delay, drift, distortion, any level, and learned control."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from diffaec.config import DeviceConfig
from diffaec.dsp import clipping, control, delay, drift, kalman, loudspeaker
from diffaec.dsp.ceiling import limit_bursts
from diffaec.dsp.framing import SILENCE, hold_peak, join, power, smooth, spread
from diffaec.dsp.loudspeaker import LoudspeakerState
from diffaec.models.canceller import Canceller, Output
from diffaec.networks.band_postfilter import BandPostfilter, BandState, Observation
from diffaec.networks.postfilter import oracle_mask


class AdaptiveState(NamedTuple):
    filter: kalman.FilterState
    drift: Tensor  # (..., 1), in samples per block
    mean_error_power: Tensor  # (..., bins)
    mic_peak: Tensor  # (..., bins); a slowly fading peak of the power
    far_peak: Tensor  # (..., bins); likewise, summed over the partitions
    loudspeaker: LoudspeakerState | None


class DeviceState(NamedTuple):
    mic: Tensor  # (..., block); the block before
    error: Tensor  # (..., block); likewise
    delay: delay.DelayState
    adaptive: AdaptiveState
    postfilter: BandState
    overlap: Tensor  # (..., block)


class DeviceCanceller(Canceller):
    """The architecture of the `default` model."""

    config: DeviceConfig
    nearness: Tensor

    def __init__(self, config: DeviceConfig | None = None) -> None:
        config = config or DeviceConfig()
        super().__init__(config, "sqrt_hann")
        self.postfilter = BandPostfilter(config)
        if config.declip:
            self.register_buffer("nearness", clipping.nearness(config.block), persistent=False)
        # How new uncertainty is shared among the partitions, in amplitude. Rooms decay, so it starts falling.
        self.decay_profile = nn.Parameter(0.8 ** (torch.arange(config.partitions) - delay.LEAD).abs()[:, None])

    def initial_state(self, batch_shape: Sequence[int] = ()) -> DeviceState:
        config, zero = self.config, self._zero(batch_shape)
        silence, zeros = self._zero((*batch_shape, config.block)), self._zero((*batch_shape, config.bins))
        first = kalman.initial_filter(zero, config.partitions, config.bins, uncertainty=0)
        curve = loudspeaker.initial_loudspeaker(zero, config.partitions, config.bins) if config.loudspeaker else None
        adaptive = AdaptiveState(first, zero.unsqueeze(-1), zeros, zeros, zeros, curve)
        tracker = delay.initial_delay(zero, config.delay_blocks, config.block)
        return DeviceState(silence, silence, tracker, adaptive, self.postfilter.initial_state(zero), silence)

    def step(
        self, mic: Tensor, far: Tensor, state: DeviceState, oracle: Tensor | None = None
    ) -> tuple[Output, DeviceState]:
        mic_spectrum = self.stft.analyse(join(state.mic, mic))
        far_spectrum = self.stft.analyse(join(state.delay.far_blocks[..., 0, :], far))
        aligned, tracker = delay.align(state.delay, far, mic_spectrum, far_spectrum)

        adaptive = self._predict(*self._for_filter((state.adaptive, aligned, mic_spectrum)))
        echo = kalman.estimate_echo(adaptive.filter)
        if self.config.declip:
            echo = clipping.as_recorded(echo, self._for_filter(mic), self.nearness)
        error = mic - echo
        spectrum = self.stft.analyse(join(state.error, error))

        residual = kalman.expected_residual(power(adaptive.filter.far), adaptive.filter.uncertainty)
        cues = delay.cues(state.delay, tracker, aligned.moved)
        seen = Observation(mic_spectrum, spectrum, power(self.stft.analyse(aligned.far_frames)), residual, cues)
        cleaned, mask, controls, postfilter = self.postfilter(seen, state.postfilter)

        steering = mask if oracle is None else oracle_mask(oracle, spectrum)
        adaptive = self._adapt(adaptive, *self._for_filter((error, residual, steering, controls, self.decay_profile)))
        adaptive, postfilter = self._guard(adaptive, postfilter)
        near, overlap = self.stft.synthesise(cleaned, state.overlap)
        near = limit_bursts(near, state.mic)
        return Output(near, error, echo, mask), DeviceState(mic, error, tracker, adaptive, postfilter, overlap)

    def echo_delay(self, state: DeviceState) -> Tensor:
        tap = kalman.impulse_response(state.adaptive.filter.weights).abs().argmax(-1)
        return delay.blocks_behind(state.delay).squeeze(-1) * self.config.block + tap

    def _predict(self, state: AdaptiveState, aligned: delay.Alignment, mic_spectrum: Tensor) -> AdaptiveState:
        """Bring the filter to the present block: its delay, its drift and the new far end."""
        sound, curve = aligned.far_frames[..., 0, :], state.loudspeaker
        if curve is not None:
            sound, curve = loudspeaker.play(curve, sound)
        heard = kalman.hear_far_end(delay.follow(state.filter, aligned.moved), sound)
        mic_peak = hold_peak(state.mic_peak, power(mic_spectrum), control.PEAK_MEMORY)
        far_peak = hold_peak(state.far_peak, power(heard.far).sum(-2), control.PEAK_MEMORY)
        weights = heard.weights * spread(drift.slide(state.drift, self.config.bins))
        uncertainty = torch.minimum(heard.uncertainty, spread(control.largest_uncertainty(mic_peak, far_peak)))
        predicted = kalman.FilterState(heard.far, weights, uncertainty)
        return state._replace(filter=predicted, mic_peak=mic_peak, far_peak=far_peak, loudspeaker=curve)

    def _adapt(
        self,
        state: AdaptiveState,
        error: Tensor,
        residual: Tensor,
        mask: Tensor,
        controls: control.Controls,
        profile: Tensor,
    ) -> AdaptiveState:
        """The Kalman update, with noise estimates that the mask and the controls steer."""
        config, before = self.config, state.filter
        if not config.learned_control:
            controls = control.Controls(*(factor**0 for factor in controls))
        spectrum = kalman.padded_spectrum(error)
        error_power, weight_power = power(spectrum), power(before.weights)
        mean_error_power = smooth(state.mean_error_power, error_power, control.ERROR_MEMORY)
        noise = control.observation_noise(error_power, mean_error_power, mask, controls)

        unexplained = control.unexplained_path_power(error_power, mask, power(before.far).sum(-2), state.far_peak)
        prior = kalman.predict_uncertainty(
            before.uncertainty, spread(controls.movement) * weight_power, config.transition
        )
        prior = prior + spread(controls.innovation * unexplained) * profile.to(prior.dtype).square()
        after = kalman.correct(before._replace(uncertainty=prior), spectrum, noise, SILENCE)

        path_power = (weight_power + prior).sum(-2)
        rate = drift.learn_rate(
            state.drift, before.weights, after.weights, path_power, state.far_peak, config.drift_gain
        )
        curve = state.loudspeaker
        if curve is not None:
            curve = loudspeaker.learn(
                curve, before, spectrum, (error_power + mean_error_power + residual) / 2 + SILENCE
            )
        return state._replace(filter=after, drift=rate, mean_error_power=mean_error_power, loudspeaker=curve)

    def _guard(self, state: AdaptiveState, postfilter: BandState) -> tuple[AdaptiveState, BandState]:
        """Shrink weights that overshoot, and the running means of their estimate with them."""
        if not self.config.guard:
            return state, postfilter
        mic, echo, real, imag = postfilter.moments.unbind(-2)
        keep = self._for_filter(control.overshoot_guard(mic, echo))
        shrunk = state.filter._replace(weights=state.filter.weights * spread(keep))
        moments = torch.stack([mic, keep * keep * echo, keep * real, keep * imag], -2)
        return state._replace(filter=shrunk), postfilter._replace(moments=moments)

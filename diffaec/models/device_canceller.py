"""The paper's graph, with what real devices need: delay, drift, distortion, any level, and learned control."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from diffaec.config import DeviceConfig
from diffaec.dsp import (
    clipping,
    control,
    delay,
    drift,
    holes,
    kalman,
    leakage,
    loudspeaker,
    noise_floor,
    replies,
    slow_filter,
)
from diffaec.dsp.ceiling import limit_bursts
from diffaec.dsp.framing import SILENCE, hold_peak, join, power, smooth, spread
from diffaec.dsp.loudspeaker import LoudspeakerState
from diffaec.models.canceller import Canceller, Output
from diffaec.networks.band_postfilter import BandPostfilter, BandState, Observation
from diffaec.networks.postfilter import oracle_mask

PLAYED_MEMORY = 0.9  # 29 dB a second
DEFAULT_1_SHAPES = {"decay_profile": (10, 1), "postfilter.encode.weight": (192, 389)}


class AdaptiveState(NamedTuple):
    filter: kalman.FilterState
    drift: Tensor  # (..., 1), in samples per block
    mean_error_power: Tensor  # (..., bins)
    mic_peak: Tensor  # (..., bins); a slowly fading peak of the power
    far_peak: Tensor  # (..., bins); likewise, summed over the partitions
    loudspeaker: LoudspeakerState | None
    slow: slow_filter.SlowState | None


class DeviceState(NamedTuple):
    mic: Tensor  # (..., block); the block before
    error: Tensor  # (..., block); likewise
    delay: delay.DelayState
    adaptive: AdaptiveState
    postfilter: BandState
    overlap: Tensor  # (..., block)
    played: Tensor | None  # (..., bands); a fading peak of the far end's powers, not delayed
    holes: holes.HoleState | None
    leakage: leakage.LeakageState | None
    replies: replies.ReplyState | None
    floor: noise_floor.FloorState | None
    seeds: Tensor | None  # (..., bins); of the comfort noise
    talker: Tensor | None  # (..., 1); a fading peak of the result's power


class DeviceCanceller(Canceller):
    """The architecture of the `default` model."""

    config: DeviceConfig
    nearness: Tensor

    def __init__(self, config: DeviceConfig | None = None) -> None:
        config = config or DeviceConfig()
        super().__init__(config, "sqrt_hann")
        self.postfilter = BandPostfilter(config)
        self.make_constants()
        # How new uncertainty is shared among the partitions, in amplitude. Rooms decay, so it starts falling.
        self.decay_profile = nn.Parameter(0.8 ** (torch.arange(config.partitions) - delay.LEAD).abs()[:, None])

    def constants(self) -> dict[str, Tensor]:
        return {"nearness": clipping.nearness(self.config.block)} if self.config.declip else {}

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        own = self.state_dict()
        given = {name: tuple(getattr(state_dict.get(prefix + name), "shape", ())) for name in DEFAULT_1_SHAPES}
        if given == DEFAULT_1_SHAPES and any(name in own and own[name].shape != shape for name, shape in given.items()):
            raise RuntimeError(
                'these weights have the shapes of an earlier default: load them into diffaec.load("default-1")'
            )
        super()._load_from_state_dict(state_dict, prefix, *args)

    def initial_state(self, batch_shape: Sequence[int] = ()) -> DeviceState:
        config, zero = self.config, self._zero(batch_shape)
        silence, zeros = self._zero((*batch_shape, config.block)), self._zero((*batch_shape, config.bins))
        first = kalman.initial_filter(zero, config.partitions, config.bins, uncertainty=0)
        curve = loudspeaker.initial_loudspeaker(zero, config.partitions, config.bins) if config.loudspeaker else None
        slow = slow_filter.initial_slow(first) if config.slow_memory else None
        return DeviceState(
            mic=silence,
            error=silence,
            delay=delay.initial_delay(zero, config.delay_blocks, config.block, config.envelopes * config.bands),
            adaptive=AdaptiveState(first, zero.unsqueeze(-1), zeros, zeros, zeros, curve, slow),
            postfilter=self.postfilter.initial_state(zero),
            overlap=silence,
            played=self._zero((*batch_shape, config.bands)) if config.envelopes else None,
            holes=holes.initial_holes(first) if config.holes else None,
            leakage=leakage.initial_leakage(zeros) if config.leakage else None,
            floor=noise_floor.initial_floor(zeros)
            if config.leakage or config.comfort_noise or config.kept_noise
            else None,
            replies=replies.initial_replies(zero) if config.replies else None,
            seeds=zeros if config.comfort_noise else None,
            talker=zero.unsqueeze(-1) if config.kept_noise else None,
        )

    def step(
        self, mic: Tensor, far: Tensor, state: DeviceState, oracle: Tensor | None = None
    ) -> tuple[Output, DeviceState]:
        mic_spectrum = self.stft.analyse(join(state.mic, mic))
        aligned, far_bands, state = self._align(state, far, mic_spectrum)

        adaptive = self._predict(*self._for_filter((state.adaptive, aligned, mic_spectrum, state.postfilter.moments)))
        echo, own_error, adaptive = self._estimate(adaptive, self._for_filter(mic))
        error = mic - echo
        spectrum = self.stft.analyse(join(state.error, error))

        far_powers = power(self.stft.analyse(aligned.far_frames))
        missed, state = self._missed_echo(state, adaptive.filter, aligned.far_frames[..., 0, :], far_powers[..., 0, :])
        residual = kalman.expected_residual(power(adaptive.filter.far), adaptive.filter.uncertainty) + missed
        seen = Observation(mic_spectrum, spectrum, far_powers, residual, aligned.cues, far_bands)
        gain, state = self._watch_replies(state, far, aligned.moved)
        cleaned, mask, controls, state = self._suppress(seen, gain, state)

        steering = mask if oracle is None else oracle_mask(oracle, spectrum)
        adaptive = self._adapt(
            adaptive, *self._for_filter((own_error, residual, missed, steering, controls, self.decay_profile))
        )
        adaptive, postfilter = self._guard(adaptive, state.postfilter)
        near, overlap = self.stft.synthesise(cleaned, state.overlap)
        after = state._replace(mic=mic, error=error, adaptive=adaptive, postfilter=postfilter, overlap=overlap)
        return Output(limit_bursts(near, state.mic), error, echo, mask if gain is None else gain * mask), after

    def echo_delay(self, state: DeviceState) -> Tensor:
        tap = kalman.impulse_response(state.adaptive.filter.weights).abs().argmax(-1)
        return delay.blocks_behind(state.delay).squeeze(-1) * self.config.block + tap

    def impulse_response(self, state: DeviceState) -> Tensor:
        """Of the Kalman filter; (delay_blocks + partitions) * block taps long, whatever the delay."""
        taps, block = kalman.impulse_response(state.adaptive.filter.weights), self.config.block
        places = delay.blocks_behind(state.delay).long() * block + torch.arange(taps.shape[-1], device=taps.device)
        return taps.new_zeros(*taps.shape[:-1], self.config.delay_blocks * block + taps.shape[-1]).scatter(
            -1, places, taps
        )

    def step_size(self, state: DeviceState) -> Tensor:
        return kalman.last_step_size(state.adaptive.filter)

    def _align(
        self, state: DeviceState, far: Tensor, mic_spectrum: Tensor
    ) -> tuple[delay.Alignment, Tensor | None, DeviceState]:
        """The far end in step with its echo, and with envelopes the band powers for `Observation.far_bands`."""
        far_spectrum = self.stft.analyse(join(state.delay.far_blocks[..., 0, :], far))
        newest = self.postfilter.in_bands(power(far_spectrum)) if self.config.envelopes else None
        aligned, tracker = delay.align(state.delay, far, mic_spectrum, far_spectrum, newest)
        if newest is None or state.played is None or aligned.attended is None:
            return aligned, None, state._replace(delay=tracker)
        played = hold_peak(state.played, aligned.credit * newest, PLAYED_MEMORY)
        far_bands = torch.cat([aligned.attended, played.unsqueeze(-2)], -2)
        return aligned, far_bands, state._replace(delay=tracker, played=played)

    def _predict(
        self, state: AdaptiveState, aligned: delay.Alignment, mic_spectrum: Tensor, moments: Tensor
    ) -> AdaptiveState:
        """Bring the filter to the present block: its delay, its drift and the new far end."""
        sound, curve = aligned.far_frames[..., 0, :], state.loudspeaker
        if curve is not None:
            sound, curve = loudspeaker.play(curve, sound)
        followed, slide = delay.follow(state.filter, aligned.moved), spread(drift.slide(state.drift, self.config.bins))
        if self.config.envelopes:
            jumped = delay.has_jumped(aligned.moved, moments[..., 1, :], moments[..., 2, :])
            followed = delay.start_over(state.filter, followed, jumped)
        slow = state.slow
        if slow is not None:  # moves are rare, so the average simply begins again at each
            slow = slow._replace(lag=slow.lag * slide * (aligned.moved == 0).unsqueeze(-1))
        heard = kalman.hear_far_end(followed, sound)
        mic_peak = hold_peak(state.mic_peak, power(mic_spectrum), control.PEAK_MEMORY)
        far_peak = hold_peak(state.far_peak, power(heard.far).sum(-2), control.PEAK_MEMORY)
        uncertainty = torch.minimum(heard.uncertainty, spread(control.largest_uncertainty(mic_peak, far_peak)))
        predicted = kalman.FilterState(heard.far, heard.weights * slide, uncertainty)
        return state._replace(filter=predicted, mic_peak=mic_peak, far_peak=far_peak, loudspeaker=curve, slow=slow)

    def _estimate(self, state: AdaptiveState, mic: Tensor) -> tuple[Tensor, Tensor, AdaptiveState]:
        """The best estimate of the echo (..., block), and the spectrum E of the Kalman filter's own error."""
        echo = kalman.estimate_echo(state.filter)
        if self.config.declip:
            echo = clipping.as_recorded(echo, mic, self.nearness)
        error = kalman.padded_spectrum(mic - echo)
        if state.slow is None:
            return echo, error, state
        correction, slow = slow_filter.improve(state.slow, state.filter, error)
        return echo + correction, error, state._replace(slow=slow)

    @staticmethod
    def _missed_echo(
        state: DeviceState, heard: kalman.FilterState, far_frame: Tensor, far_power: Tensor
    ) -> tuple[Tensor, DeviceState]:
        if state.holes is None:
            return torch.zeros_like(far_power), state
        missed, after = holes.missed_echo(state.holes, heard, far_frame, far_power)
        return missed, state._replace(holes=after)

    @staticmethod
    def _watch_replies(state: DeviceState, far: Tensor, moved: Tensor) -> tuple[Tensor | None, DeviceState]:
        if state.replies is None:
            return None, state
        kept = state.postfilter.kept.mean(-1, keepdim=True) / (state.postfilter.levels[..., 0, :] + SILENCE)
        gain, after = replies.watch(state.replies, far, state.delay, moved, kept)
        return gain, state._replace(replies=after)

    def _suppress(
        self, seen: Observation, gain: Tensor | None, state: DeviceState
    ) -> tuple[Tensor, Tensor, control.Controls, DeviceState]:
        """The postfilter, with the estimates that it is shown and the noise that follows it."""
        error_power, leaks, floor = power(seen.error), state.leakage, state.floor
        if floor is not None:
            noise, floor = noise_floor.track_floor(floor, error_power)
        if leaks is not None:
            expected, leaks = leakage.expect(leaks, seen.far_powers[..., 1, :], power(seen.mic - seen.error))
            seen = seen._replace(expected=torch.cat([expected, noise.unsqueeze(-2)], -2))
        cleaned, mask, controls, postfilter = self.postfilter(seen, state.postfilter)
        if leaks is not None:
            leaks = leakage.learn(leaks, error_power, mask)
        if gain is not None:
            cleaned = cleaned * gain
        if floor is not None and self.comfort_noise:
            cleaned, state = self._fill_pauses(cleaned, seen.error, mask, noise, state)
        return cleaned, mask, controls, state._replace(postfilter=postfilter, leakage=leaks, floor=floor)

    def _fill_pauses(
        self, cleaned: Tensor, error: Tensor, mask: Tensor, noise: Tensor, state: DeviceState
    ) -> tuple[Tensor, DeviceState]:
        talker, seeds = state.talker, state.seeds
        if talker is not None:
            cleaned, talker = noise_floor.keep_noise(cleaned, error, noise, talker, self.config.kept_noise)
        if seeds is not None:
            white, seeds = noise_floor.white_spectrum(seeds)
            cleaned = cleaned + white * (self.config.comfort_noise * (1 - mask) * noise * (noise + SILENCE).rsqrt())
        return cleaned, state._replace(talker=talker, seeds=seeds)

    def _adapt(
        self,
        state: AdaptiveState,
        spectrum: Tensor,
        residual: Tensor,
        missed: Tensor,
        mask: Tensor,
        controls: control.Controls,
        profile: Tensor,
    ) -> AdaptiveState:
        """The Kalman update, with noise estimates that the mask and the controls steer."""
        config, before = self.config, state.filter
        if not config.learned_control:
            controls = control.Controls(*(factor**0 for factor in controls))
        error_power, weight_power = power(spectrum), power(before.weights)
        mean_error_power = smooth(state.mean_error_power, error_power, control.ERROR_MEMORY)
        noise = control.observation_noise(error_power, mean_error_power, mask, controls) + missed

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
        slow = state.slow and slow_filter.average(state.slow, before.weights, after.weights, config.slow_memory)
        return state._replace(filter=after, drift=rate, mean_error_power=mean_error_power, loudspeaker=curve, slow=slow)

    def _guard(self, state: AdaptiveState, postfilter: BandState) -> tuple[AdaptiveState, BandState]:
        """Shrink weights that overshoot, and the running means of their estimate with them."""
        if not self.config.guard:
            return state, postfilter
        mic, echo, real, imag = postfilter.moments.unbind(-2)
        keep = self._for_filter(control.overshoot_guard(mic, echo))
        shrunk = state.filter._replace(weights=state.filter.weights * spread(keep))
        moments = torch.stack([mic, keep * keep * echo, keep * real, keep * imag], -2)
        return state._replace(filter=shrunk), postfilter._replace(moments=moments)

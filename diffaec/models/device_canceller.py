"""The paper's graph, with what real devices need: delay, drift, distortion, any level, and learned control."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from diffaec.config import NOISE_REDUCTION_DB, DeviceConfig
from diffaec.dsp import (
    adaptation,
    clipping,
    delay,
    envelopes,
    holes,
    kalman,
    leakage,
    loudspeaker,
    mute,
    noise_floor,
    offset,
    overload,
    replies,
    second_echo,
    sidetone,
    slow_filter,
    stereo,
    two_results,
)
from diffaec.dsp.adaptation import AdaptiveState
from diffaec.dsp.bands import Bands
from diffaec.dsp.ceiling import limit_bursts
from diffaec.dsp.control import Controls, observation_noise, overshoot_guard
from diffaec.dsp.framing import SILENCE, join, power
from diffaec.dsp.parts import Parts, with_initial_parts
from diffaec.models.canceller import Canceller, Output
from diffaec.networks import observation
from diffaec.networks.band_postfilter import BandPostfilter
from diffaec.networks.interface import MaskOnly, completed
from diffaec.networks.observation import Observation, PostfilterState
from diffaec.networks.postfilter import oracle_mask
from diffaec.networks.token_network import TokenNetwork

NETWORKS = {"bands": BandPostfilter, "tokens": TokenNetwork}
# The shapes by which a bare state_dict of an earlier default is known.
EARLIER_DEFAULTS: dict[str, dict[str, tuple[int, ...]]] = {
    "default-1": {"decay_profile": (10, 1), "postfilter.encode.weight": (192, 389)},
    "default-2": {"decay_profile": (16, 1), "postfilter.encode.weight": (192, 685)},
    "default-3": {"decay_profile": (24, 1), "postfilter.out.weight": (12, 16, 1)},
}


class DeviceState(NamedTuple):
    mic: Tensor  # (..., block); the block before
    error: Tensor  # (..., block); likewise
    delay: delay.DelayState
    adaptive: AdaptiveState
    postfilter: PostfilterState
    overlap: Tensor  # (..., block)
    # The slots of the optional parts. Any new one is in `parts`.
    played: Any = None
    holes: Any = None
    leakage: Any = None
    replies: Any = None
    floor: Any = None
    seeds: Any = None
    talker: Any = None
    parts: Any = None


class DeviceCanceller(Canceller):
    """The architecture of the `default` model.

    Args:
        config: which parts it has, and their sizes.
        postfilter: a mask network with the two methods that `PaperCanceller` asks for, in place of the config's.
        network: or one that sees a whole `Observation`, and returns a `Decision`.
    """

    config: DeviceConfig
    nearness: Tensor

    def __init__(
        self,
        config: DeviceConfig | None = None,
        postfilter: nn.Module | None = None,
        network: nn.Module | None = None,
    ) -> None:
        config = config or DeviceConfig()
        if postfilter is not None and network is not None:
            raise ValueError("give either a postfilter or a network: each takes the place of the other")
        own = network if postfilter is None else postfilter
        if own is not None and config.two_results and not getattr(own, "two_results", False):
            config = dataclasses.replace(config, two_results=False)
        super().__init__(config, "sqrt_hann")
        self.noise_reduction_db = NOISE_REDUCTION_DB if config.two_results else None
        self.postfilter: Any = NETWORKS[config.network](config) if own is None else own
        self._is_mask_only = postfilter is not None
        self.bands = Bands(config.bands, config.bins)
        self.make_constants()
        # How new uncertainty is shared among the partitions, in amplitude. Rooms decay, so it starts falling
        # after the lead. Within the lead it stays high, since an echo with a short delay lies there.
        ages = (torch.arange(config.partitions) - config.lead).clamp_min(-1).abs()
        self.decay_profile = nn.Parameter(0.8 ** ages[:, None])

    @property
    def network(self) -> Any:
        """`postfilter`, as a function from an `Observation` and a state to a `Decision` and a state."""
        return MaskOnly(self.postfilter) if self._is_mask_only else self.postfilter

    def constants(self) -> dict[str, Tensor]:
        return {"nearness": clipping.nearness(self.config.block)}

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        own = self.state_dict()
        for model, shapes in EARLIER_DEFAULTS.items():
            given, held = (
                {name: tuple(getattr(tensors.get(start + name), "shape", ())) for name in shapes}
                for tensors, start in ((state_dict, prefix), (own, ""))
            )
            if given == shapes != held:
                raise RuntimeError(
                    f'these weights have the shapes of an earlier default: load them into diffaec.load("{model}")'
                )
        super()._load_from_state_dict(state_dict, prefix, *args)

    def initial_state(self, batch_shape: Sequence[int] = ()) -> DeviceState:
        config, zero = self.config, self._zero(batch_shape)
        silence = self._zero((*batch_shape, config.block))
        state = DeviceState(
            mic=silence,
            error=silence,
            delay=delay.initial_delay(zero, config.delay_blocks, config.block),
            adaptive=adaptation.initial_adaptive(config, zero),
            postfilter=observation.initial_postfilter(zero, config.bins, self.postfilter.initial_state(zero)),
            overlap=silence,
        )
        return with_initial_parts(state, config, zero)

    def step(
        self, mic: Tensor, far: Tensor, state: DeviceState, oracle: Tensor | None = None
    ) -> tuple[Output, DeviceState]:
        config, for_filter, given = self.config, self._for_filter, mic
        state = state._replace(adaptive=for_filter(state.adaptive))
        parts = Parts(config, state)

        # Mend the inputs.
        signals = torch.cat([mic.unsqueeze(-2), stereo.mid_and_side(far) if config.stereo else far.unsqueeze(-2)], -2)
        signals = parts.apply(overload.drop, signals)
        recorded = signals[..., 0, :]
        signals = parts.apply(offset.remove, signals)
        mic, far_channels, far = signals[..., 0, :], signals[..., 1:, :], signals[..., 1, :]

        # Delay the far end to match its echo.
        mic_spectrum = self.stft.analyse(join(state.mic, mic))
        far_spectrum = self.stft.analyse(join(state.delay.far_blocks[..., 0, :], far))
        newest_bands = self.bands.average(power(far_spectrum))
        evidence, tracker = delay.listen(state.delay, far, mic_spectrum, far_spectrum)
        evidence = parts.apply(envelopes.add_evidence, evidence, newest_bands, tracker.peak)
        evidence = parts.apply(sidetone.discredit, evidence, config.sidetone_blocks)
        evidence = parts.apply(second_echo.set_aside, evidence, tracker.peak)
        aligned, tracker = delay.align(tracker, evidence, config.lead)
        aligned = parts.apply(envelopes.add_hole_cues, aligned)
        aligned = parts.apply(stereo.align, aligned, far_channels)

        # Predict the echo, and subtract it.
        adaptive = self._predict(parts, state, *for_filter((aligned, tracker, mic_spectrum, state.postfilter.moments)))
        echo, own_error, muted = self._estimate(parts, adaptive.filter, *for_filter((mic, recorded)))
        error = mic - echo
        error_spectrum = self.stft.analyse(join(state.error, error))

        # Describe the block to the network.
        far_spectra, error_power = self.stft.analyse(aligned.far_frames), power(error_spectrum)
        far_powers = parts.apply(stereo.add_powers, power(far_spectra))
        far_powers = parts.apply(second_echo.add_powers, far_powers, adaptive.filter, config)
        missed = parts.apply(holes.missed_echo, torch.zeros_like(error_power), adaptive.filter, aligned, far_powers)
        residual = kalman.expected_residual(power(adaptive.filter.far), adaptive.filter.uncertainty) + missed
        far_bands = parts.apply(envelopes.attend, None, aligned.credit)
        postfilter = observation.track_signals(state.postfilter, mic_spectrum, error_spectrum, far_powers)
        seen = Observation(
            mic=mic_spectrum,
            error=error_spectrum,
            far=far_spectra[..., 0, :],
            far_powers=far_powers,
            residual_power=residual,
            levels=postfilter.levels,
            moments=postfilter.moments,
            kept=postfilter.kept,
            removed=postfilter.removed,
            cues=aligned.cues,
            far_bands=parts.apply(envelopes.add_lately_played, far_bands, aligned.credit * newest_bands),
            leakage=parts.apply(leakage.expect, None, far_powers[..., 1, :], power(mic_spectrum - error_spectrum)),
            noise=parts.apply(noise_floor.track_floor, None, error_power),
        )

        # The network decides what of the error is echo, and what is the talker.
        decision, network_state = self.network(seen, postfilter.network)
        speech, echo_only, controls, speech_probability = completed(decision, seen)
        postfilter = postfilter._replace(network=network_state)
        postfilter = observation.track_mask(postfilter, speech.mask, power(speech.spectrum))
        parts.update(leakage.learn, error_power, echo_only.mask)

        # All but the echo is the filter's observation noise, so that mask and the controls steer its update.
        steering = echo_only.mask if oracle is None else oracle_mask(oracle, error_spectrum)
        controls = controls if config.learned_control else Controls(*(factor**0 for factor in controls))
        for_update = for_filter((own_error, muted, residual, missed, steering, controls, self.decay_profile))
        adaptive = self._adapt(parts, adaptive, *for_update)
        if config.guard:
            factor = for_filter(overshoot_guard(postfilter.moments[..., 0, :], postfilter.moments[..., 1, :]))
            adaptive, postfilter = adaptation.shrink(adaptive, factor), observation.shrink_estimate(postfilter, factor)

        # Make the result.
        lately_kept = state.postfilter.kept.mean(-1, keepdim=True) / (state.postfilter.levels[..., 0, :] + SILENCE)
        is_open = parts.apply(replies.watch, torch.ones_like(lately_kept), far, tracker, aligned.moved, lately_kept)
        mask, cleaned = speech.mask, is_open * speech.mask * speech.spectrum
        if self.noise_reduction_db is not None:
            room = is_open * echo_only.mask * echo_only.spectrum
            parts.update(two_results.keep, self.stft, room, speech_probability, state.mic)
            mask = two_results.blend(mask, echo_only.mask, self.noise_reduction_db)
            cleaned = two_results.blend(cleaned, room, self.noise_reduction_db)
        if self.comfort_noise:
            cleaned = parts.apply(noise_floor.keep_noise, cleaned, error_spectrum, seen.noise, config.kept_noise)
            cleaned = parts.apply(noise_floor.add_comfort_noise, cleaned, mask, seen.noise, config.comfort_noise)
        near, overlap = self.stft.synthesise(cleaned, state.overlap)

        after = state._replace(
            mic=mic, error=error, delay=tracker, adaptive=adaptive, postfilter=postfilter, overlap=overlap
        )
        out = Output(limit_bursts(near, state.mic), error, echo + for_filter(given - mic), is_open * mask)
        return out, parts.stored_in(after)

    def _predict(
        self,
        parts: Parts,
        state: DeviceState,
        aligned: delay.Alignment,
        tracker: delay.DelayState,
        mic_spectrum: Tensor,
        moments: Tensor,
    ) -> AdaptiveState:
        """Bring the filter to the present block: its delay, the new far end, and its drift."""
        config, before, moved = self.config, state.adaptive.filter, aligned.moved
        followed = delay.follow(before, moved, config.partitions)
        followed = parts.apply(second_echo.stay, followed, before, moved, config)
        followed = parts.apply(envelopes.start_over_after_a_jump, followed, before, moved, moments)
        heard = kalman.hear_far_end(followed, parts.apply(loudspeaker.play, aligned.for_filter[..., 0, :]))
        heard = parts.apply(second_echo.hear, heard, aligned, tracker, config)
        heard = parts.apply(stereo.hear, heard, aligned)
        adaptive, slide = adaptation.predict(state.adaptive._replace(filter=heard), power(mic_spectrum))
        parts.update(slow_filter.follow, slide, moved)
        return adaptive

    def _estimate(
        self, parts: Parts, heard: kalman.FilterState, mic: Tensor, recorded: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The best estimate of the echo (..., block), the spectrum E of the Kalman filter's own error, and whether
        the microphone is muted (..., 1)."""
        echo = parts.apply(clipping.as_recorded, kalman.estimate_echo(heard), mic, recorded, self.nearness)
        muted = parts.apply(mute.by_zeros, torch.zeros_like(mic[..., :1], dtype=torch.bool), recorded)
        muted = parts.apply(mute.by_missing_echo, muted, mic, echo).to(mic.dtype)
        own_error = kalman.padded_spectrum(mic - echo * (1 - muted))
        return parts.apply(slow_filter.improve, echo, heard, own_error) * (1 - muted), own_error, muted

    def _adapt(
        self,
        parts: Parts,
        state: AdaptiveState,
        error: Tensor,
        muted: Tensor,
        residual: Tensor,
        missed: Tensor,
        mask: Tensor,
        controls: Controls,
        profile: Tensor,
    ) -> AdaptiveState:
        """The Kalman update, with noise estimates that the mask and the controls steer."""
        config, error_power = self.config, power(error)
        state = adaptation.track_error(state, error_power)
        noise = observation_noise(error_power, state.mean_error_power, mask, controls) + missed
        noise = noise + mute.UNHEARD * muted  # an error of zero would otherwise make the filter sure of itself
        profile = parts.apply(second_echo.share_uncertainty, profile.repeat(config.far_channels, 1), config)
        after = adaptation.update(state, error, noise, mask, controls, profile, config)
        variance = (error_power + state.mean_error_power + residual) / 2 + SILENCE
        parts.update(loudspeaker.learn, state.filter, error, variance)
        parts.update(slow_filter.average, state.filter.weights, after.filter.weights, config.slow_memory)
        return after

    def details(self, state: DeviceState) -> tuple[Tensor, ...]:
        return tuple(state.parts.two_results[1:]) if self.config.two_results else ()

    def echo_delay(self, state: DeviceState) -> Tensor:
        taps, places = self._taps(state)
        return places.gather(-1, taps.abs().argmax(-1, keepdim=True)).squeeze(-1).to(taps.dtype)

    def impulse_response(self, state: DeviceState) -> Tensor:
        """Of the Kalman filter, from the mean of the far end's channels; (delay_blocks + partitions) * block taps."""
        taps, places = self._taps(state)
        length = (self.config.delay_blocks + self.config.partitions) * self.config.block
        return taps.new_zeros(*taps.shape[:-1], length).scatter_add(-1, places, taps)

    def step_size(self, state: DeviceState) -> Tensor:
        return kalman.last_step_size(state.adaptive.filter)

    def _taps(self, state: DeviceState) -> tuple[Tensor, Tensor]:
        """The filter's taps (..., partitions * block), and the delay of each in samples."""
        config, device = self.config, state.mic.device
        lags = delay.blocks_behind(state.delay) + torch.arange(config.partitions, device=device)
        lags = Parts(config, state).apply(second_echo.place_partitions, lags, config)
        places = lags.long().unsqueeze(-1) * config.block + torch.arange(config.block, device=device)
        return kalman.impulse_response(state.adaptive.filter.weights[..., : config.partitions, :]), places.flatten(-2)

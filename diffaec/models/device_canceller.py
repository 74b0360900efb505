"""The paper's graph, with what real devices need: delay, drift, distortion, any level, and learned control."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from diffaec.config import NOISE_REDUCTION_DB, DeviceConfig
from diffaec.dsp import clipping, delay, kalman, second_echo
from diffaec.dsp.bands import Bands
from diffaec.dsp.framing import join
from diffaec.earlier.band_postfilter import BandPostfilter
from diffaec.models.canceller import Canceller, Output
from diffaec.networks.interface import MaskOnly, completed
from diffaec.networks.postfilter import oracle_mask
from diffaec.networks.token_network import TokenNetwork
from diffaec.stages import adapt, align, mend, observe, output, predict

NETWORKS = {"tokens": TokenNetwork, "bands": BandPostfilter}


class DeviceState(NamedTuple):
    mic: Tensor  # (..., block); the block before
    error: Tensor  # (..., block); likewise
    inputs: mend.MendState
    alignment: align.AlignState
    adaptive: predict.AdaptiveState
    observed: observe.ObserveState
    network: Any  # whatever the network's `initial_state` gives, which may be a user's
    result: output.OutputState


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

    def initial_state(self, batch_shape: Sequence[int] = ()) -> DeviceState:
        config, zero, silence = self.config, self._zero(batch_shape), self._zero((*batch_shape, self.config.block))
        return DeviceState(
            mic=silence,
            error=silence,
            inputs=mend.initial_state(config, zero),
            alignment=align.initial_state(config, zero),
            adaptive=predict.initial_state(config, zero),
            observed=observe.initial_state(config, zero),
            network=self.postfilter.initial_state(zero),
            result=output.initial_state(config, zero),
        )

    def step(
        self, mic: Tensor, far: Tensor, state: DeviceState, oracle: Tensor | None = None
    ) -> tuple[Output, DeviceState]:
        config, stft, second = self.config, self.stft, state.adaptive.second_echo
        cut = self._for_filter  # before `predict` and `adapt`, which are the filter: `detach_filter` cuts here

        inputs, mending = mend.mend(config, state.inputs, mic, far)
        aligned, alignment = align.align(config, state.alignment, inputs, state.mic, second, stft, self.bands)

        known = cut((state.adaptive, inputs, aligned, state.observed.moments))
        estimate, adaptive = predict.predict(config, *known, self.nearness)
        error = inputs.mic - estimate.echo

        frame = join(state.error, error)
        seen, missed, observed = observe.observe(config, state.observed, frame, aligned, adaptive, stft)
        decision, network = self.network(seen, state.network)
        results = completed(decision, seen)

        mask = results.echo_only.mask if oracle is None else oracle_mask(oracle, seen.error)
        steering = adapt.Steering(mask, results.controls, self.decay_profile)
        shrinkage, adaptive = adapt.adapt(config, adaptive, estimate, *cut((seen, missed, steering)))
        observed = observe.remember(observed, seen, results, shrinkage)

        kept, wishes = state.observed.share_kept(), output.Wishes(self.noise_reduction_db, self.comfort_noise)
        near, mask, result = output.output(config, state.result, results, seen, aligned, kept, state.mic, wishes, stft)
        after = DeviceState(inputs.mic, error, mending, alignment, adaptive, observed, network, result)
        return Output(near, error, estimate.taken, mask), after

    def details(self, state: DeviceState) -> tuple[Tensor, ...]:
        both = state.result.two_results
        return (both.echo_only, both.speech_probability) if both else ()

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
        lags = delay.blocks_behind(state.alignment.delay) + torch.arange(config.partitions, device=device)
        if state.adaptive.second_echo:
            lags = second_echo.place_partitions(state.adaptive.second_echo, lags, config)
        places = lags.long().unsqueeze(-1) * config.block + torch.arange(config.block, device=device)
        return kalman.impulse_response(state.adaptive.filter.weights[..., : config.partitions, :]), places.flatten(-2)

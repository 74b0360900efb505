"""The canceller of Haubner, Halimeh, Brendel and Kellermann. `step` is their Algorithm 1."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from diffaec.config import PaperConfig
from diffaec.dsp.framing import join
from diffaec.dsp.kalman import FilterState, impulse_response, last_step_size
from diffaec.fast.unroll import refuse_second_derivatives, unroll
from diffaec.models.canceller import Canceller, Output
from diffaec.models.filter_layer import KalmanFilter, KalmanState
from diffaec.networks.postfilter import GruPostfilter, oracle_mask
from diffaec.torch_internals import is_altered


class PaperState(NamedTuple):
    far: Tensor  # (..., block); the block before
    error: Tensor  # (..., block); likewise
    kalman: Any  # the filter's; None if there is none
    postfilter: Any
    overlap: Tensor  # (..., block)


class _FilterAlone:
    """A canceller as the fast paths see it, with a `step` that leaves the network out."""

    def __init__(self, owner: "PaperCanceller") -> None:
        self.owner, self.step = owner, owner._filter_step

    def __getattr__(self, name: str) -> Any:
        return getattr(self.owner, name)


class PaperCanceller(Canceller):
    """A Kalman filter, and a postfilter whose mask also tells the filter how fast to adapt.

    Args:
        config: by default the paper's.
        postfilter: any mask network with the two methods of `GruPostfilter`.
        noise: any estimator of the observation noise; see `diffaec.dsp.noise`.
        filter: any adaptive filter with the `initial_state`, `estimate` and `adapt` of `KalmanFilter`.
    """

    config: PaperConfig

    def __init__(
        self,
        config: PaperConfig | None = None,
        postfilter: nn.Module | None = None,
        noise: nn.Module | None = None,
        filter: nn.Module | None = None,
    ) -> None:
        config = config or PaperConfig()
        if filter is not None and noise is not None:
            raise ValueError("give either a filter or a noise estimator: the estimator belongs to the Kalman filter")
        if isinstance(filter, KalmanFilter) and filter.config.block != config.block:
            raise ValueError(f"the filter has blocks of {filter.config.block}, but the config of {config.block}")
        super().__init__(config, config.window)
        self.filter: Any = KalmanFilter(config, noise) if filter is None and config.partitions else filter
        self.postfilter: Any = GruPostfilter(config) if postfilter is None else postfilter

    def initial_state(self, batch_shape: Sequence[int] = ()) -> PaperState:
        zero, silence = self._zero(batch_shape), self._zero((*batch_shape, self.config.block))
        kalman = self.filter.initial_state(zero) if self.filter is not None else None
        return PaperState(silence, silence, kalman, self.postfilter.initial_state(zero), silence)

    def step(
        self, mic: Tensor, far: Tensor, state: PaperState, oracle: Tensor | None = None
    ) -> tuple[Output, PaperState]:
        far_frame = join(state.far, far)
        echo, kalman = self._estimate_echo(far_frame, state.kalman)
        error = mic - echo
        spectrum = self.stft.analyse(join(state.error, error))
        mask, postfilter = self.postfilter(spectrum, self.stft.analyse(far_frame), state.postfilter)
        kalman = self._adapt(error, mask if oracle is None else oracle_mask(oracle, spectrum), kalman)
        near, overlap = self.stft.synthesise(mask * spectrum, state.overlap)
        return Output(near, error, echo, mask), PaperState(far, error, kalman, postfilter, overlap)

    def _filter_step(self, mic: Tensor, far: Tensor, state: PaperState, oracle: Tensor) -> tuple[Output, PaperState]:
        """`step` without the network. The mask that it gives is the oracle's, and `near` is the error."""
        echo, kalman = self._estimate_echo(join(state.far, far), state.kalman)
        error = mic - echo
        mask = oracle_mask(oracle, self.stft.analyse(join(state.error, error)))
        return Output(error, error, echo, mask), state._replace(
            far=far, error=error, kalman=self._adapt(error, mask, kalman)
        )

    def _unroll(self, mic: Tensor, far: Tensor, state: Any, oracle: Tensor | None) -> tuple[tuple[Tensor, ...], Any]:
        """While the oracle steers, the filter does not wait for the network, which then takes all blocks at once."""
        is_plain = not (self.has_own_parts or any(map(is_altered, self.modules())) or self.recompute_blocks)
        has_backward = self.training or not mic.is_cuda  # cuDNN has none for a GRU in eval mode
        if oracle is None or not is_plain or not has_backward or not isinstance(self.postfilter, GruPostfilter):
            return super()._unroll(mic, far, state, oracle)
        (_, error, echo, _), after = unroll(
            cast(Any, _FilterAlone(self)), mic, far, state._replace(postfilter=None), oracle
        )
        spectra, far_spectra = self.stft(error, state.error), self.stft(far, state.far)
        mask, postfilter = self.postfilter.run(spectra.movedim(-2, 0), far_spectra.movedim(-2, 0), state.postfilter)
        near, overlap = self.stft.synthesise_all(mask.movedim(0, -2) * spectra, state.overlap)
        after = after._replace(postfilter=postfilter, overlap=overlap)
        return refuse_second_derivatives((near, error, echo, mask.movedim(0, -2)), after)

    def echo_delay(self, state: PaperState) -> Tensor:
        if not isinstance(state.kalman, KalmanState):
            return torch.zeros_like(state.far[..., 0])
        return impulse_response(state.kalman.filter.weights).abs().argmax(-1).to(state.far.dtype)

    def impulse_response(self, state: PaperState) -> Tensor:
        return impulse_response(self._filter_of(state).weights)

    def step_size(self, state: PaperState) -> Tensor:
        return last_step_size(self._filter_of(state))

    def _filter_of(self, state: PaperState) -> FilterState:
        if self.filter is None:
            raise ValueError("this model has no linear filter: its config has partitions = 0")
        if not isinstance(state.kalman, KalmanState):
            raise ValueError("this model's filter has a state of its own, which only its class can read")
        return state.kalman.filter

    def _estimate_echo(self, far_frame: Tensor, state: Any) -> tuple[Tensor, Any]:
        if self.filter is None:
            return torch.zeros_like(far_frame[..., self.config.block :]), None
        return self.filter.estimate(*self._for_filter((far_frame, state)))

    def _adapt(self, error: Tensor, mask: Tensor, state: Any) -> Any:
        if self.filter is None:
            return None
        return self.filter.adapt(*self._for_filter((error, mask.to(error.dtype))), state)

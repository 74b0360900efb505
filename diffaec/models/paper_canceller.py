"""The canceller of Haubner, Halimeh, Brendel and Kellermann. `step` is their Algorithm 1."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from diffaec.config import PaperConfig
from diffaec.dsp.framing import join
from diffaec.dsp.kalman import FilterState, impulse_response, last_step_size
from diffaec.models.canceller import Canceller, Output
from diffaec.models.filter_layer import KalmanFilter, KalmanState
from diffaec.networks.postfilter import GruPostfilter, oracle_mask


class PaperState(NamedTuple):
    far: Tensor  # (..., block); the block before
    error: Tensor  # (..., block); likewise
    kalman: KalmanState | None
    postfilter: Any
    overlap: Tensor  # (..., block)


class PaperCanceller(Canceller):
    """A Kalman filter, and a postfilter whose mask also tells the filter how fast to adapt.

    Args:
        config: by default the paper's.
        postfilter: any mask network with the two methods of `GruPostfilter`.
        noise: any estimator of the observation noise; see `diffaec.dsp.noise`.
    """

    config: PaperConfig

    def __init__(
        self,
        config: PaperConfig | None = None,
        postfilter: nn.Module | None = None,
        noise: nn.Module | None = None,
    ) -> None:
        config = config or PaperConfig()
        super().__init__(config, config.window)
        self.filter = KalmanFilter(config, noise) if config.partitions else None
        self.postfilter: Any = GruPostfilter(config) if postfilter is None else postfilter

    def initial_state(self, batch_shape: Sequence[int] = ()) -> PaperState:
        zero, silence = self._zero(batch_shape), self._zero((*batch_shape, self.config.block))
        kalman = self.filter.initial_state(zero) if self.filter else None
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

    def echo_delay(self, state: PaperState) -> Tensor:
        if state.kalman is None:
            return torch.zeros_like(state.far[..., 0])
        return impulse_response(state.kalman.filter.weights).abs().argmax(-1).to(state.far.dtype)

    def impulse_response(self, state: PaperState) -> Tensor:
        return impulse_response(self._filter_of(state).weights)

    def step_size(self, state: PaperState) -> Tensor:
        return last_step_size(self._filter_of(state))

    @staticmethod
    def _filter_of(state: PaperState) -> FilterState:
        if state.kalman is None:
            raise ValueError("this model has no linear filter: its config has partitions = 0")
        return state.kalman.filter

    def _estimate_echo(self, far_frame: Tensor, state: KalmanState | None) -> tuple[Tensor, KalmanState | None]:
        if self.filter is None or state is None:
            return torch.zeros_like(far_frame[..., self.config.block :]), None
        return self.filter.estimate(*self._for_filter((far_frame, state)))

    def _adapt(self, error: Tensor, mask: Tensor, state: KalmanState | None) -> KalmanState | None:
        if self.filter is None or state is None:
            return None
        return self.filter.adapt(*self._for_filter((error, mask.to(error.dtype))), state)

"""The paper's Kalman filter with its noise estimates, as a module without parameters."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from diffaec.config import PaperConfig
from diffaec.dsp import kalman
from diffaec.dsp.framing import hold_peak, join, pad_to_blocks, power, smooth, spread
from diffaec.dsp.noise import ErrorNoise, MaskNoise
from diffaec.dsp.signals import check_pair, signal_dtype

NLMS_PEAK_MEMORY, NLMS_REGULARISER = 0.999, 0.1


class KalmanState(NamedTuple):
    filter: kalman.FilterState
    weight_power: Tensor  # (..., partitions, bins); Ψ_W
    noise: Any  # the noise estimator's own


class KalmanFilter(nn.Module):
    """The linear echo canceller alone, differentiable in its inputs and in the mask that steers it.

    Args:
        config: by default the paper's filter with the baseline noise estimate, which needs no mask.
        noise: an estimator to use in place of the one that `config.noise` names; see `diffaec.dsp.noise`.
    """

    def __init__(self, config: PaperConfig | None = None, noise: nn.Module | None = None) -> None:
        super().__init__()
        self.config = config = config or PaperConfig(noise="baseline")
        if config.partitions == 0:
            raise ValueError("a Kalman filter needs at least one partition")
        if noise is None:
            noise = MaskNoise(config) if config.noise == "mask" else ErrorNoise(config)
        self.noise: Any = noise

    def initial_state(self, zero: Tensor) -> KalmanState:
        config = self.config
        uncertainty = config.initial_path_energy / config.partitions
        first = kalman.initial_filter(zero, config.partitions, config.bins, uncertainty)
        return KalmanState(first, torch.zeros_like(first.uncertainty), self.noise.initial_state(zero))

    def estimate(self, far_frame: Tensor, state: KalmanState) -> tuple[Tensor, KalmanState]:
        """The echo's newest block (..., block), from the far end's last two (..., 2 * block)."""
        heard = kalman.hear_far_end(state.filter, far_frame)
        return kalman.estimate_echo(heard), state._replace(filter=heard)

    def adapt(self, error: Tensor, mask: Tensor | None, state: KalmanState) -> KalmanState:
        """Learn from the error's newest block (..., block), as far as the mask (..., bins) allows."""
        config = self.config
        spectrum = kalman.padded_spectrum(error)
        noise, noise_state = self.noise(power(spectrum), mask, state.noise)
        weight_power = smooth(state.weight_power, power(state.filter.weights), config.weight_memory)
        prior = kalman.predict_uncertainty(state.filter.uncertainty, weight_power, config.transition)
        corrected = kalman.correct(state.filter._replace(uncertainty=prior), spectrum, noise, config.step_floor)
        return KalmanState(corrected, weight_power, noise_state)

    def forward(self, mic: Tensor, far: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The error and the echo estimate (..., time) of `mic` and `far` (..., time).

        `mask` (..., blocks, bins) is for the mask-driven noise estimate; blocks past the signals' end
        are ignored.
        """
        far = check_pair(mic, far)
        block, time, dtype = self.config.block, mic.shape[-1], signal_dtype(mic.dtype)
        mics, fars = (
            pad_to_blocks(signal.to(dtype), block, extra=int(time == 0)).split(block, -1) for signal in (mic, far)
        )
        masks = self._masks_by_block(mask, mic.shape[:-1], len(mics))
        state = self.initial_state(mics[0].new_zeros(mic.shape[:-1]))
        previous, echoes = torch.zeros_like(fars[0]), []
        for mic_block, far_block, mask_block in zip(mics, fars, masks, strict=False):
            echo, state = self.estimate(join(previous, far_block), state)
            state = self.adapt(mic_block - echo, mask_block, state)
            previous = far_block
            echoes.append(echo)
        echo = torch.cat(echoes, -1)[..., :time]
        return mic - echo, echo

    def _masks_by_block(self, mask: Tensor | None, batch: Sequence[int], blocks: int) -> Sequence[Tensor | None]:
        expected = (*batch, blocks, self.config.bins)
        if mask is None:
            if isinstance(self.noise, MaskNoise):
                raise ValueError(f"the mask-driven noise estimate needs a mask of shape {expected}")
            return [None] * blocks
        if isinstance(self.noise, ErrorNoise):
            raise ValueError("the baseline noise estimate takes no mask; use KalmanFilter(PaperConfig())")
        if mask.ndim < 2 or mask[..., :blocks, :].shape != expected:
            raise ValueError(f"expected a mask of shape {expected}, got {tuple(mask.shape)}")
        return mask.unbind(-2)


class NlmsFilter(KalmanFilter):
    """The classical baseline on the same partitions: normalised least mean squares, with a fixed step.

    Args:
        step: from 0 to 2. A small one survives double talk, and a large one follows a moving echo path.
        config: for its block and partitions.
    """

    def __init__(self, step: float = 0.2, config: PaperConfig | None = None) -> None:
        if not 0 < step <= 2:
            raise ValueError(f"step must be above 0 and at most 2, got {step!r}")
        super().__init__(dataclasses.replace(config or PaperConfig(), noise="baseline"))
        self.step = step

    def adapt(self, error: Tensor, mask: Tensor | None, state: KalmanState) -> KalmanState:
        """The state's `noise` is a fading peak of the far end's power, which keeps the step small in its pauses."""
        far_power = power(state.filter.far).sum(-2)
        peak = hold_peak(state.noise, far_power, NLMS_PEAK_MEMORY)
        step = self.step / (far_power + NLMS_REGULARISER * peak + self.config.step_floor)
        weights = kalman.update_weights(state.filter, spread(step), kalman.padded_spectrum(error))
        return state._replace(filter=state.filter._replace(weights=weights), noise=peak)

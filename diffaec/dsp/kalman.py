"""The partitioned-block Kalman filter, one equation a function. docs/method.md has the symbols."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from diffaec.dsp.framing import SILENCE, irfft, power, push, rfft, spread
from diffaec.dsp.replaceable import replaceable

FRAME_OVER_BLOCK = 2  # M / R


class FilterState(NamedTuple):
    far: Tensor  # (..., partitions, bins), complex; X, the newest first
    weights: Tensor  # (..., partitions, bins), complex; w
    uncertainty: Tensor  # (..., partitions, bins); P
    precision: Tensor | None = None  # (..., bins); one over the last Λ's denominator, kept so that Λ can be read


def initial_filter(zero: Tensor, partitions: int, bins: int, uncertainty: float) -> FilterState:
    """A filter that has heard nothing. `zero` (...,) gives the batch shape, dtype and device."""
    zeros = zero.new_zeros(*zero.shape, partitions, bins)
    return FilterState(torch.complex(zeros, zeros), torch.complex(zeros, zeros), zeros + uncertainty, zeros[..., 0, :])


def hear_far_end(state: FilterState, far_frame: Tensor) -> FilterState:
    """Take in the last two blocks of the far end (..., 2 * block), with no window."""
    return state._replace(far=push(state.far, rfft(far_frame)))


def with_far_end_at(state: FilterState, partition: int, spectrum: Tensor) -> FilterState:
    """Let another far end (..., bins) enter at a partition, in place of what the one before has handed on."""
    parts = state.far[..., :partition, :], spectrum.unsqueeze(-2), state.far[..., partition + 1 :, :]
    return state._replace(far=torch.cat(parts, -2))


def estimate_echo(state: FilterState) -> Tensor:
    """The echo's newest block (..., block), by overlap-save; d̂."""
    frame = irfft((state.far * state.weights).sum(-2))
    return frame[..., frame.shape[-1] // 2 :]


def padded_spectrum(block: Tensor) -> Tensor:
    """(..., block) behind as many zeros, as a spectrum (..., bins); of the error, this is E."""
    return rfft(F.pad(block, (block.shape[-1], 0)))


@replaceable
def constrain(spectra: Tensor) -> Tensor:
    """Zero the second half of each partition's taps, so that its convolution stays linear (G)."""
    taps = irfft(spectra)
    block = taps.shape[-1] // 2
    return rfft(F.pad(taps[..., :block], (0, block)))


def predict_uncertainty(uncertainty: Tensor, weight_power: Tensor, transition: float) -> Tensor:
    """P⁺: the echo path may have moved since the last block, by a share of its own power."""
    return transition**2 * uncertainty + (1 - transition**2) * weight_power


def expected_residual(far_power: Tensor, uncertainty: Tensor) -> Tensor:
    """The power (..., bins) of the echo that the filter expects to miss; Σ |X|² P."""
    return (far_power * uncertainty).sum(-2)


def error_precision(far_power: Tensor, uncertainty: Tensor, noise: Tensor, floor: float) -> Tensor:
    """One over the power (..., bins) that the filter expects of its error."""
    return 1 / (expected_residual(far_power, uncertainty) + FRAME_OVER_BLOCK * noise + floor)


def step_size(far_power: Tensor, uncertainty: Tensor, noise: Tensor, floor: float) -> Tensor:
    """Λ (..., partitions, bins): large where the filter is unsure, small where the near end is loud."""
    return uncertainty * spread(error_precision(far_power, uncertainty, noise, floor))


def last_step_size(state: FilterState) -> Tensor:
    """Λ of the update that led to `state`: the equation of P in `correct`, solved for Λ."""
    assert state.precision is not None
    after = state.uncertainty * spread(state.precision)
    return 2 * after / (1 + (1 - 4 * after * power(state.far) / FRAME_OVER_BLOCK).clamp_min(SILENCE).sqrt())


def update_weights(state: FilterState, step: Tensor, error: Tensor) -> Tensor:
    # The paper constrains the increment alone. G is a projection and G w = w, so this is the same.
    return constrain(state.weights + step * (state.far.conj() * spread(error)))


def correct(state: FilterState, error: Tensor, noise: Tensor, floor: float) -> FilterState:
    """The Kalman update of w and P.

    Args:
        state: the filter, with P⁺ as its uncertainty.
        error: (..., bins), complex; E.
        noise: (..., bins); Ψ_I, the power in E that is not the filter's to remove.
        floor: keeps the step finite in silence.
    """
    far_power = power(state.far)
    step = step_size(far_power, state.uncertainty, noise, floor)
    precision = error_precision(far_power, state.uncertainty, noise, floor)  # only for `last_step_size`
    uncertainty = (1 - step * far_power / FRAME_OVER_BLOCK) * state.uncertainty
    return FilterState(state.far, update_weights(state, step, error), uncertainty, precision)


def impulse_response(weights: Tensor) -> Tensor:
    """The filter's taps (..., partitions * block)."""
    taps = irfft(weights)
    return taps[..., : taps.shape[-1] // 2].flatten(-2)

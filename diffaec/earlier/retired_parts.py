"""Parts of earlier models that `default` does as well without."""

from torch import Tensor

from diffaec.dsp.framing import power
from diffaec.dsp.kalman import FilterState

FITTING = 0.5  # the least share of the filter's estimate that the microphone must bear out


def start_over_after_a_jump(followed: FilterState, before: FilterState, moved: Tensor, moments: Tensor) -> FilterState:
    """After a jump the room is the same, but less than a block off: its phases are lost, and its power is a prior.

    If the microphone still bears the estimate out, by the `moments` of `Observation`, the echo has not jumped, and
    the tracker has only corrected its choice.
    """
    misfit = moments[..., 2, :].sum(-1, keepdim=True) < FITTING * moments[..., 1, :].sum(-1, keepdim=True)
    jumped = (misfit & (moved != 0)).to(moved.dtype).unsqueeze(-1)
    uncertainty = followed.uncertainty + jumped * power(before.weights)
    return FilterState(followed.far, followed.weights * (1 - jumped), uncertainty)


def is_digital_silence(recorded: Tensor) -> Tensor:
    """Whether (..., 1) the block (..., block) is digital silence."""
    return recorded.abs().amax(-1, keepdim=True) == 0

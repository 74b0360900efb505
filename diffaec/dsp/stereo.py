"""A far end of two channels, as their mean (mid) and half their difference (side).

The mid takes the way of a single channel. The side gets as many partitions again, which stand beside the mid's in
every sum of the Kalman filter. Mid and side are less alike than left and right, so the filter converges faster,
and two equal channels give the result of one, except that the side's uncertainty slows the learning of drift.
"""

import torch
from torch import Tensor

from diffaec.config import DeviceConfig
from diffaec.dsp import delay
from diffaec.dsp.framing import push


def initial_side(config: DeviceConfig, zero: Tensor) -> Tensor:
    """The side's last blocks (..., delays + 1, block), the newest first."""
    return zero.new_zeros(*zero.shape, config.delay_blocks + 1, config.block)


def mid_and_side(far: Tensor) -> Tensor:
    """Left and right (..., 2, block), in the same shape."""
    left, right = far.unbind(-2)
    return torch.stack([left + right, left - right], -2) / 2


def align(side_blocks: Tensor, aligned: delay.Alignment, side: Tensor) -> tuple[delay.Alignment, Tensor]:
    """Delay the side (..., block) as the mid has been, and put its frames after the mid's."""
    side_blocks = push(side_blocks, side)
    frames = (delay.frames_at(side_blocks, aligned.lags) * aligned.credit.unsqueeze(-1)).split([1, 2], -2)
    for_filter, far_frames = (torch.cat(both, -2) for both in zip(aligned[:2], frames, strict=True))
    return aligned._replace(for_filter=for_filter, far_frames=far_frames), side_blocks


def add_powers(far_powers: Tensor) -> Tensor:
    """Those of the four frames (..., 4, bins), as the mean of left and right (..., 2, bins)."""
    return far_powers[..., :2, :] + far_powers[..., 2:, :]

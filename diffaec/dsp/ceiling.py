"""Limits that stop a wrong echo estimate from making the output louder than the microphone."""

from torch import Tensor

from diffaec.dsp.framing import SILENCE

FRAME_HEADROOM = 1.15  # in power
BURST_HEADROOM = 8.0  # over 8 ms, an echo can cancel much of the talker by chance


def ceiling(output_power: Tensor, mic_power: Tensor, headroom: float) -> Tensor:
    """The gain (..., 1) that keeps the sum of `output_power` (..., n) within `headroom` of the microphone's."""
    limit = headroom * mic_power.sum(-1, keepdim=True) + 1e-3 * SILENCE
    return (output_power.sum(-1, keepdim=True) / limit).clamp_min(1).rsqrt()


def limit_bursts(near: Tensor, mic: Tensor) -> Tensor:
    """Limit each half of a block (..., block): a frame's limit misses an echo that stops in mid-frame."""
    near, mic = near.unflatten(-1, (2, -1)), mic.unflatten(-1, (2, -1))
    return (near * ceiling(near * near, mic * mic, BURST_HEADROOM)).flatten(-2)

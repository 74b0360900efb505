"""The postfilter's second stage: a small network along frequency, the same in every bin."""

import torch
from torch import Tensor, nn

from diffaec.dsp.arithmetic import squash
from diffaec.networks.layers import along_frequency

LARGEST_RETURN = 2.0

MEMORIES = 4  # numbers that each bin hands on to its next frame


class BinRefiner(nn.Module):
    """Each bin sees three neighbours on either side, which is enough to tell a harmonic from the gap beside it."""

    def __init__(self, features: int, channels: int) -> None:
        super().__init__()
        self.first = nn.Conv1d(features + MEMORIES, channels, 3, padding=1)
        self.second = nn.Conv1d(channels, channels, 3, padding=2, dilation=2)
        self.last = nn.Conv1d(channels, 2 + MEMORIES, 1)
        with torch.no_grad():
            self.last.weight[:2] *= 0.05
            self.last.weight[2:] *= 0.5
            self.last.get_parameter("bias").zero_()

    def forward(self, features: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """From features (..., n, bins), among which is the last memory (..., MEMORIES, bins).

        Returns a correction of the mask's logit and the share of the echo estimate to give back, both
        (..., bins), and the next memory.
        """
        hidden = along_frequency(self.first, torch.cat(features, -2)).relu()
        hidden = along_frequency(self.second, hidden).relu()
        correction, bounded = along_frequency(self.last, hidden).split([1, 1 + MEMORIES], -2)
        returned, memory = squash(bounded, LARGEST_RETURN).split([1, MEMORIES], -2)
        return 2 * correction.squeeze(-2), returned.squeeze(-2), memory

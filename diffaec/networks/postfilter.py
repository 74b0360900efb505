"""The paper's postfilter, and the oracle mask that stands in for it during separate training."""

import torch
from torch import Tensor, nn

from diffaec.config import PaperConfig
from diffaec.dsp.framing import power
from diffaec.networks.layers import gru_over_time, gru_step, initial_hidden, linear

POWER_FLOOR = 1e-12  # ε₁


def log_powers(error: Tensor, far: Tensor) -> Tensor:
    """The features (..., 2 * bins) of two windowed spectra (..., bins), before normalisation."""
    return torch.cat([power(error), power(far)], -1).clamp_min(POWER_FLOOR).log()


def oracle_mask(near_magnitude: Tensor, error: Tensor) -> Tensor:
    """min(1, |S̃| / |Ẽ|), of the true near end's magnitude and the error's windowed spectrum (..., bins)."""
    return (near_magnitude * power(error).clamp_min(POWER_FLOOR**2).rsqrt()).clamp_max(1)


class GruPostfilter(nn.Module):
    """Dense and tanh, stacked GRUs, dense and sigmoid."""

    feature_mean: Tensor
    feature_deviation: Tensor

    def __init__(self, config: PaperConfig) -> None:
        super().__init__()
        self.register_buffer("feature_mean", torch.zeros(2 * config.bins))
        self.register_buffer("feature_deviation", torch.ones(2 * config.bins))
        self.encode = nn.Linear(2 * config.bins, config.width)
        self.gru = nn.GRU(config.width, config.width, config.layers)
        self.decode = nn.Linear(config.width, config.bins)

    def initial_state(self, zero: Tensor) -> tuple[Tensor, ...]:
        return initial_hidden(self.gru, zero)

    def forward(self, error: Tensor, far: Tensor, state: tuple[Tensor, ...]) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The mask (..., bins) for one block's windowed spectra (..., bins), and the next state."""
        state = gru_step(self.gru, self._encoded(error, far), state)
        return self._mask(state[-1]), state

    def run(self, error: Tensor, far: Tensor, state: tuple[Tensor, ...]) -> tuple[Tensor, tuple[Tensor, ...]]:
        """`forward` for many blocks (blocks, ..., bins) at once."""
        outputs, after = gru_over_time(self.gru, self._encoded(error, far), torch.stack(state))
        return self._mask(outputs), after.unbind()

    def _encoded(self, error: Tensor, far: Tensor) -> Tensor:
        return torch.tanh(linear(self.encode, (log_powers(error, far) - self.feature_mean) / self.feature_deviation))

    def _mask(self, hidden: Tensor) -> Tensor:
        return torch.sigmoid(linear(self.decode, hidden))

"""The loop that anyone would write first: nn.GRU and the plain equations, once a block."""

import torch
from torch import Tensor

from diffaec import Output, PaperCanceller
from diffaec.fast.unroll import gather
from diffaec.networks.postfilter import GruPostfilter, log_powers


class _OneStepOfGru(torch.nn.Module):
    def __init__(self, network: GruPostfilter) -> None:
        super().__init__()
        self.network = network

    def initial_state(self, zero: Tensor) -> Tensor:
        return torch.stack(self.network.initial_state(zero))

    def forward(self, error: Tensor, far: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        network = self.network
        features = (log_powers(error, far) - network.feature_mean) / network.feature_deviation
        output, state = network.gru(torch.tanh(network.encode(features))[None], state)
        return torch.sigmoid(network.decode(output[0])), state


def obvious_loop(aec: PaperCanceller, mic: Tensor, far: Tensor) -> Output:
    """As `aec.run` from a cold start, for (batch, whole blocks)."""
    plain = PaperCanceller(aec.config, _OneStepOfGru(aec.postfilter)).to(mic.device)
    state, outputs = plain.initial_state(mic.shape[:1]), []
    for blocks in zip(mic.split(aec.config.block, -1), far.split(aec.config.block, -1), strict=True):
        output, state = plain.step(blocks[0], blocks[1], state)
        outputs.append(output)
    return Output(*gather(outputs))

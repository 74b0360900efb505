"""A postfilter that shares its weights across frequency.

Neighbouring bins form a token. Each layer mixes the tokens, and then runs one GRU over time, the same for every
token. Back in the bins, a few channels from the token join the bin's own features, and give a mask and a small
complex correction. With `two_results`, the same channels give those once for the speech and once for the echo-only
result, and a mean over the tokens gives the probability that the near end talks.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from diffaec.config import DeviceConfig
from diffaec.dsp.arithmetic import exact_product, squash
from diffaec.dsp.bands import band_weights
from diffaec.dsp.constants import WithConstants
from diffaec.dsp.control import Controls, as_factors
from diffaec.dsp.framing import from_parts
from diffaec.layout import TOKEN_BINS, Sizes
from diffaec.networks.bin_features import COUNT as BIN_FEATURES
from diffaec.networks.bin_features import PHASORS, bin_features, token_features
from diffaec.networks.interface import Decision, Masked
from diffaec.networks.layers import (
    across_channels,
    across_tokens,
    gru_over_time,
    gru_step,
    linear,
    normalised,
    rectified,
    swapped,
)
from diffaec.networks.observation import Observation

HEADS = 4  # groups of channels, each with its own matrix across the tokens
SUMMARY_CHANNELS = 4  # that each token gives to the GRU over the whole band, and gets from it
BIN_OUTPUTS = 2 + 2 * PHASORS  # the mask, a turn of the error's phase, and a complex factor for each phasor
ECHO_PHASORS = (0, 4)  # those that are zero while nothing plays. Only they correct the echo-only result
ECHO_ONLY_OUTPUTS = 1 + 2 * len(ECHO_PHASORS)

Recurrence = Callable[[nn.GRU, Tensor, Tensor], tuple[Tensor, Tensor]]  # from inputs and state to outputs and state


class TokenState(NamedTuple):
    hidden: tuple[Tensor, ...]  # (..., tokens, width), for each layer
    summary: Tensor  # (..., summary_width)
    error: Tensor  # (..., bins), complex; the frame before


def regions(block: int) -> list[tuple[int, int]]:
    """How many tokens there are, and of how many bins each: up to 2 kHz, up to 4 kHz, and above."""
    least = block // (8 * TOKEN_BINS)
    return [(2 * least, TOKEN_BINS), (least, 2 * TOKEN_BINS), (least, 4 * TOKEN_BINS)]


def _one_block(gru: nn.GRU, inputs: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
    (hidden,) = gru_step(gru, inputs, (hidden,))
    return hidden, hidden


class Layer(nn.Module):
    def __init__(self, tokens: int, width: int) -> None:
        super().__init__()
        self.mix_norm, self.gru_norm = nn.LayerNorm(width), nn.LayerNorm(width)
        self.project, self.gru = nn.Linear(width, width), nn.GRU(width, width)
        # Each head begins as a mean over neighbours, from the nearest few to most of the band.
        distance = torch.arange(tokens) - torch.arange(tokens)[:, None]
        bumps = torch.exp(-((distance / torch.logspace(-0.1, 1.3, HEADS)[:, None, None]) ** 2) / 2)
        self.mix = nn.Parameter(bumps / bumps.sum(-1, keepdim=True))

    def forward(self, tokens: Tensor, hidden: Tensor, recur: Recurrence) -> tuple[Tensor, Tensor]:
        tokens = tokens + across_tokens(self.mix, F.silu(linear(self.project, normalised(self.mix_norm, tokens))))
        remembered, hidden = recur(self.gru, normalised(self.gru_norm, tokens), hidden)
        return tokens + remembered, hidden


class Summary(nn.Module):
    """A GRU over the whole band. It has many weights for its cost, and follows what holds for all of a call."""

    def __init__(self, tokens: int, width: int, summary_width: int) -> None:
        super().__init__()
        self.gather, self.gru = nn.Linear(width, SUMMARY_CHANNELS), nn.GRU(tokens * SUMMARY_CHANNELS, summary_width)
        self.deal, self.widen = nn.Linear(summary_width, tokens * SUMMARY_CHANNELS), nn.Linear(SUMMARY_CHANNELS, width)

    def forward(self, tokens: Tensor, hidden: Tensor, recur: Recurrence) -> tuple[Tensor, Tensor]:
        remembered, hidden = recur(self.gru, linear(self.gather, tokens).flatten(-2), hidden)
        return tokens + linear(self.widen, linear(self.deal, remembered).unflatten(-1, (-1, SUMMARY_CHANNELS))), hidden


class TokenNetwork(WithConstants):
    """The top bin belongs to no token, and is treated as the one below it."""

    bands_to_tokens: Tensor
    tokens_to_bins: Tensor

    def __init__(self, config: DeviceConfig) -> None:
        super().__init__()
        self.config, self._regions = config, regions(config.block)
        self.make_constants()
        tokens, width, channels = Sizes(config).tokens, config.width, config.channels
        self.encode = nn.ModuleList(nn.Linear(BIN_FEATURES * size, width) for _, size in self._regions)
        self.side = nn.Linear(2 + Sizes(config).cues, width)
        self.position = nn.Parameter(0.1 * torch.randn(tokens, width))
        self.layers = nn.ModuleList(Layer(tokens, width) for _ in range(config.layers))
        self.summary, self.norm = Summary(tokens, width, config.summary_width), nn.LayerNorm(width)
        self.decode = nn.ModuleList(nn.Linear(width, channels * size) for _, size in self._regions)
        self.own = nn.Conv1d(BIN_FEATURES, channels, 1, bias=False)
        self.out = nn.Conv1d(channels, BIN_OUTPUTS + config.two_results * ECHO_ONLY_OUTPUTS, 1)
        self.steer = nn.Linear(width, len(Controls._fields) + config.two_results)  # the last detects the talker
        self.two_results = config.two_results
        with torch.no_grad():
            self.out.weight[1:] *= 0.1
            self.out.get_parameter("bias").zero_()
            self.steer.weight *= 0.1

    def constants(self) -> dict[str, Tensor]:
        sizes = torch.tensor([size for count, size in self._regions for _ in range(count)])
        members = torch.eye(len(sizes)).repeat_interleave(sizes, -1)
        triangles = band_weights(self.config.bands, self.config.bins)[:, :-1]
        return {"bands_to_tokens": triangles @ members.T / sizes, "tokens_to_bins": _with_top_bin(members)}

    def initial_state(self, zero: Tensor) -> TokenState:
        shapes = self.position.shape, (self.config.summary_width,), (self.config.bins,)
        hidden, summary, silence = (zero.new_zeros(*zero.shape, *shape) for shape in shapes)
        return TokenState((hidden,) * len(self.layers), summary, torch.complex(silence, silence))

    def forward(self, seen: Observation, state: TokenState) -> tuple[Decision, TokenState]:
        decision, hidden, summary = self._decide(seen, state.error, state, _one_block)
        return decision, TokenState(hidden, summary, seen.error)

    def run(self, seen: Observation, state: TokenState) -> tuple[Decision, TokenState]:
        """`forward` for many blocks (blocks, ...) at once."""
        before = torch.cat([state.error.unsqueeze(0), seen.error[:-1]])
        decision, hidden, summary = self._decide(seen, before, state, gru_over_time)
        return decision, TokenState(hidden, summary, seen.error[-1])

    def _decide(
        self, seen: Observation, error_before: Tensor, state: TokenState, recur: Recurrence
    ) -> tuple[Decision, tuple[Tensor, ...], Tensor]:
        features, phasors = bin_features(seen, error_before)
        tokens = F.silu(self._encode(features) + linear(self.side, token_features(seen, self.bands_to_tokens)))
        hidden, summary = list(state.hidden), state.summary
        for index, layer in enumerate(self.layers):
            tokens, hidden[index] = layer(tokens, hidden[index], recur)
            if index == 0:
                tokens, summary = self.summary(tokens, summary, recur)
        tokens = normalised(self.norm, tokens)

        channels = rectified(self._decode(tokens) + across_channels(self.own, features))
        outputs = across_channels(self.out, channels).unbind(-2)
        speech = _result(seen.error, outputs[0], outputs[1], outputs[2:BIN_OUTPUTS], phasors)
        steering, count = linear(self.steer, tokens), len(Controls._fields)
        controls = exact_product(as_factors(steering[..., :count]).mT, self.tokens_to_bins.to(tokens.dtype))
        decision = Decision(*speech, Controls(*controls.unbind(-2)))
        if self.two_results:
            logit, *factors = outputs[BIN_OUTPUTS:]
            echo_only = _result(seen.error, logit, torch.zeros_like(logit), factors, [phasors[i] for i in ECHO_PHASORS])
            probability = torch.sigmoid(steering[..., count:].mean(-2))
            decision = decision._replace(echo_only=echo_only, speech_probability=probability)
        return decision, tuple(hidden), summary

    def _encode(self, features: Tensor) -> Tensor:
        """(..., BIN_FEATURES, block) -> (..., tokens, width)."""
        parts = features.split([count * size for count, size in self._regions], -1)
        grouped = [swapped(part.unflatten(-1, shape), -3, -2) for part, shape in zip(parts, self._regions, strict=True)]
        encoded = [linear(layer, part.flatten(-2)) for layer, part in zip(self.encode, grouped, strict=True)]
        return torch.cat(encoded, -2) + self.position

    def _decode(self, tokens: Tensor) -> Tensor:
        """(..., tokens, width) -> (..., channels, block)."""
        parts = tokens.split([count for count, _ in self._regions], -2)
        decoded = [linear(layer, part) for layer, part in zip(self.decode, parts, strict=True)]
        return torch.cat(
            [swapped(part.unflatten(-1, (self.config.channels, -1)), -3, -2).flatten(-2) for part in decoded], -1
        )


def _result(error: Tensor, logit: Tensor, turn: Tensor, factors: Sequence[Tensor], phasors: Sequence[Tensor]) -> Masked:
    """A mask, and the error (..., bins) under a correction. The other arguments lack the top bin."""
    correction = from_parts(torch.ones_like(turn), squash(turn, 1))
    for real, imag, phasor in zip(factors[::2], factors[1::2], phasors, strict=True):
        correction = correction + from_parts(squash(real, 1), squash(imag, 1)) * phasor
    spectrum = torch.cat([error[..., :-1] * correction, error[..., -1:]], -1)
    return Masked(_with_top_bin(torch.sigmoid(2 * logit)), spectrum)


def _with_top_bin(values: Tensor) -> Tensor:
    return torch.cat([values, values[..., -1:]], -1)

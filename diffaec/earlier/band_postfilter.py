"""The network of `default-1` and `default-2`. It works in bands, masks each bin, and also controls the filter."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from diffaec.config import DeviceConfig
from diffaec.dsp.arithmetic import squash
from diffaec.dsp.bands import Bands
from diffaec.dsp.control import Controls, as_factors
from diffaec.dsp.framing import SILENCE, power
from diffaec.earlier.bin_refiner import MEMORIES, BinRefiner
from diffaec.layout import CUES, MORE_CUES, REFERENCES
from diffaec.networks.interface import Decision
from diffaec.networks.layers import gru_step, initial_hidden, linear
from diffaec.networks.observation import FLOOR, Observation

RATIOS = 6  # per bin; each has a slope from the network
HINTS = 4  # per band, from the GRUs to the refiner
FIXED = ("architecture", "block", "bands", "width", "layers", "network")
GROWING = ("partitions", "channels", "envelopes", "leakage")


class BandState(NamedTuple):
    grus: tuple[Tensor, ...]
    memory: Tensor  # (..., MEMORIES, bins); the refiner's


class BandPostfilter(nn.Module):
    """GRUs on band powers. For each band they give a bias and slopes, applied to each bin's own power ratios.

    So the mask resolves harmonics although the GRUs see only bands. A `BinRefiner` then corrects it, and gives
    back what the filter was wrong to subtract. Every input is a ratio of powers, so levels do not matter.
    """

    def __init__(self, config: DeviceConfig) -> None:
        super().__init__()
        self.config, self.bands = config, Bands(config.bands, config.bins)
        # What an option adds comes after the rest, so that a trained model can grow into it.
        expected = config.leakage * (REFERENCES + 1)
        optional = config.envelopes * (MORE_CUES + 2 * config.bands) + expected * config.bands
        self.encode = nn.Linear(8 * config.bands + CUES + optional, config.width)
        self.gru = nn.GRU(config.width, config.width, config.layers)
        self.decode = nn.Linear(config.width, (1 + RATIOS + HINTS + len(Controls._fields)) * config.bands)
        self.refiner = BinRefiner(6 + RATIOS + HINTS + expected, config.channels)
        with torch.no_grad():
            self.decode.weight *= 0.1
            self.decode.bias.zero_()

    def initial_state(self, zero: Tensor) -> BandState:
        return BandState(initial_hidden(self.gru, zero), zero.new_zeros(*zero.shape, MEMORIES, self.config.bins))

    def forward(self, seen: Observation, state: BandState) -> tuple[Decision, BandState]:
        echo, (mic_level, far_levels), coherences = seen.echo, seen.safe_levels(), seen.coherences()
        error_power, echo_power = power(seen.error), power(echo)
        powers = [error_power, power(seen.mic), echo_power, seen.residual_power, seen.kept, seen.removed]
        relative, far_powers = torch.stack(powers, -2) / mic_level + FLOOR, seen.far_powers / far_levels + FLOOR
        error_log, other_logs = relative.log().split([1, RATIOS - 1], -2)

        more_for_bands, more_for_bins = [seen.cues], []
        if seen.far_bands is not None:
            far_bands = seen.far_bands / far_levels.amax(-2, keepdim=True) + FLOOR
            more_for_bands.append((far_bands.log().flatten(-2) + 6) / 8)
        if seen.leakage is not None and seen.noise is not None:
            expected = torch.cat([seen.leakage, seen.noise.unsqueeze(-2)], -2) / mic_level + FLOOR
            excess = self.bands.average(relative[..., :1, :]) / self.bands.average(expected)
            more_for_bands.append(squash(excess.log(), 8).flatten(-2) / 2)
            more_for_bins.append(squash(error_log - expected.log(), 8) / 2)
        in_bins = torch.cat([relative[..., :4, :], far_powers, coherences], -2)
        band_error, per_band, hidden = self._think(in_bins, torch.cat(more_for_bands, -1), state.grus)
        bias, slopes, hints, controls = per_band.split([1, RATIOS, HINTS, len(Controls._fields)], -2)

        ratios = squash(error_log - torch.cat([band_error, other_logs], -2), 8)
        logit = 2 * bias + 0.5 * (slopes * ratios).sum(-2, keepdim=True)

        in_phase = (seen.error * echo.conj()).real / (error_power + echo_power + SILENCE)
        logs = torch.cat([error_log + 6, far_powers[..., 1:, :].log() + 6, logit], -2) / 4
        features = [logs, ratios / 2, 2 * coherences - 1, 2 * in_phase.unsqueeze(-2), hints, state.memory]
        correction, returned, memory = self.refiner(features + more_for_bins)

        spectrum = seen.error + returned * echo if self.config.give_back else seen.error
        mask = torch.sigmoid(logit.squeeze(-2) + correction)
        return Decision(mask, spectrum, Controls(*controls.unbind(-2))), BandState(hidden, memory)

    def _think(
        self, in_bins: Tensor, more: Tensor, hidden: tuple[Tensor, ...]
    ) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
        """From bins to bands, through the GRUs, and back: the error's log power, their outputs, and their state."""
        band_powers, band_coherences = self.bands.average(in_bins).split([6, 2], -2)
        band_logs = band_powers.log()
        features = torch.cat([(band_logs.flatten(-2) + 6) / 4, 4 * band_coherences.flatten(-2) - 1, more], -1)

        encoded = torch.tanh(linear(self.encode, features))
        hidden = gru_step(self.gru, encoded, hidden)
        decoded = linear(self.decode, hidden[-1] + encoded)
        for_mask, for_filter = decoded.unflatten(-1, (-1, self.bands.count)).split(
            [1 + RATIOS + HINTS, len(Controls._fields)], -2
        )
        in_bins = self.bands.interpolate(torch.cat([band_logs[..., :1, :], for_mask, as_factors(for_filter)], -2))
        return in_bins[..., :1, :], in_bins[..., 1:, :], hidden


def can_grow(before: Mapping[str, Any], now: Mapping[str, Any]) -> bool:
    """Of two models' descriptions. The inputs of `envelopes` lie before those of `leakage`, so they come first."""
    if before.get("network") != "bands" or any(before.get(key) != now.get(key) for key in FIXED):
        return False
    is_in_order = not before["leakage"] or before["envelopes"] == now["envelopes"]
    return is_in_order and all(before[key] <= now[key] for key in GROWING)


def grow(weights: Mapping[str, Tensor], larger: Mapping[str, Tensor]) -> None:
    """Copy `weights` into the start of the `larger`, where the new inputs get no say."""
    for old, new in zip(weights.values(), larger.values(), strict=True):
        new[: len(old)] = 0
        new[tuple(slice(size) for size in old.shape)] = old

"""A small postfilter that thinks in bands, masks each bin, and also controls the filter."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from diffaec.config import SAMPLE_RATE, DeviceConfig
from diffaec.dsp.arithmetic import exact_product, squash
from diffaec.dsp.ceiling import FRAME_HEADROOM, ceiling
from diffaec.dsp.constants import WithConstants
from diffaec.dsp.control import Controls
from diffaec.dsp.delay import CUES, MORE_CUES
from diffaec.dsp.framing import SILENCE, hold_peak, power, smooth
from diffaec.dsp.leakage import REFERENCES
from diffaec.networks.bin_refiner import MEMORIES, BinRefiner
from diffaec.networks.layers import gru_step, initial_hidden, linear

LEVEL_MEMORY = 0.995  # 1.4 dB a second
COHERENCE_MEMORY = 0.85
KEPT_MEMORY = 0.5
REMOVED_MEMORY = 0.9
RATIOS = 6  # per bin; each has a slope from the network
HINTS = 4  # per band, from the GRUs to the refiner
CONTROL_RANGE = 5.0  # a control's factor lies within exp(±this)


class Observation(NamedTuple):
    mic: Tensor  # (..., bins), complex, windowed
    error: Tensor  # (..., bins), complex, windowed
    far_powers: Tensor  # (..., 2, bins), of the two aligned far ends, windowed
    residual_power: Tensor  # (..., bins); the echo that the filter expects to miss
    cues: Tensor  # (..., cues), from the delay tracker
    far_bands: Tensor | None = None  # (..., 2, bands); powers of the far end as attended to, and as lately played
    expected: Tensor | None = None  # (..., REFERENCES + 1, bins); powers that leakage and noise predict for the error


class BandState(NamedTuple):
    levels: Tensor  # (..., 3, 1); fading peaks of the microphone's and the far ends' power
    moments: Tensor  # (..., 4, bins); mean |Y|² and |D̂|², and the two parts of the mean Y D̂*
    kept: Tensor  # (..., bins); mean power that the mask let through
    removed: Tensor  # (..., bins); and that it took out
    hidden: tuple[Tensor, ...]
    memory: Tensor  # (..., MEMORIES, bins); the refiner's


def band_weights(bands: int, bins: int) -> Tensor:
    """Triangles (bands, bins) that sum to one in every bin, spaced as the ear's bands but a bin at least."""
    corner = 400 / (SAMPLE_RATE / 2) * (bins - 1)
    warped = torch.expm1(torch.linspace(0, 1, bands) * torch.tensor((bins - 1) / corner).log1p()) * corner
    centres = torch.maximum(warped, torch.arange(bands))
    position = torch.arange(bins)
    upper = torch.bucketize(position, centres).clamp(1, bands - 1)
    place = upper - (centres[upper] - position) / (centres[upper] - centres[upper - 1])
    return (1 - (place - torch.arange(bands)[:, None]).abs()).clamp_min(0)


class BandPostfilter(WithConstants):
    """GRUs on band powers. For each band they give a bias and slopes, applied to each bin's own power ratios.

    So the mask resolves harmonics although the GRUs see only bands. A `BinRefiner` then corrects it, and gives
    back what the filter was wrong to subtract. Every input is a ratio of powers, so levels do not matter.
    """

    to_bins: Tensor
    to_bands: Tensor

    def __init__(self, config: DeviceConfig) -> None:
        super().__init__()
        self._sizes = config.bands, config.bins
        self.make_constants()
        # What an option adds comes after the rest, so that a trained model can grow into it.
        expected = config.leakage * (REFERENCES + 1)
        optional = config.envelopes * (MORE_CUES + 2 * config.bands) + expected * config.bands
        self.encode = nn.Linear(8 * config.bands + CUES + optional, config.width)
        self.gru = nn.GRU(config.width, config.width, config.layers)
        self.decode = nn.Linear(config.width, (1 + RATIOS + HINTS + len(Controls._fields)) * config.bands)
        self.refiner, self.give_back = BinRefiner(6 + RATIOS + HINTS + expected, config.channels), config.give_back
        with torch.no_grad():
            self.decode.weight *= 0.1
            self.decode.bias.zero_()

    def constants(self) -> dict[str, Tensor]:
        triangles = band_weights(*self._sizes)
        return {"to_bins": triangles, "to_bands": (triangles / triangles.sum(-1, keepdim=True)).T.contiguous()}

    def initial_state(self, zero: Tensor) -> BandState:
        bins = self.to_bins.shape[-1]
        zeros = zero.new_zeros(*zero.shape, bins)
        levels, moments = zero.new_zeros(*zero.shape, 3, 1), zero.new_zeros(*zero.shape, 4, bins)
        memory = zero.new_zeros(*zero.shape, MEMORIES, bins)
        return BandState(levels, moments, zeros, zeros, initial_hidden(self.gru, zero), memory)

    def forward(self, seen: Observation, state: BandState) -> tuple[Tensor, Tensor, Controls, BandState]:
        """The cleaned spectrum and its mask (..., bins), the filter's controls, and the next state."""
        echo = seen.mic - seen.error
        mic_power, error_power, echo_power = power(seen.mic), power(seen.error), power(echo)
        cross = seen.mic * echo.conj()
        moments = smooth(
            state.moments, torch.stack([mic_power, echo_power, cross.real, cross.imag], -2), COHERENCE_MEMORY
        )
        loudness = torch.cat([mic_power.unsqueeze(-2), seen.far_powers], -2).mean(-1, keepdim=True)
        levels = hold_peak(state.levels, loudness, LEVEL_MEMORY)
        mic_level, far_levels = (levels + 1e3 * SILENCE).split([1, 2], -2)

        # Relative to the level, with a floor 80 dB below it.
        powers = torch.stack([error_power, mic_power, echo_power, seen.residual_power, state.kept, state.removed], -2)
        powers, far_powers = powers / mic_level + 1e-8, seen.far_powers / far_levels + 1e-8
        coherences = self._coherences(moments)
        more = [seen.cues]
        if seen.far_bands is not None:
            more.append(((seen.far_bands / far_levels.amax(-2, keepdim=True) + 1e-8).log().flatten(-2) + 6) / 8)
        if seen.expected is not None:
            expected = seen.expected / mic_level + 1e-8
            more.append(squash((self.in_bands(powers[..., :1, :]) / self.in_bands(expected)).log(), 8).flatten(-2) / 2)
        band_error, per_band, hidden = self._think(powers, far_powers, coherences, torch.cat(more, -1), state.hidden)
        bias, slopes, hints, controls = per_band.split([1, RATIOS, HINTS, len(Controls._fields)], -2)

        error_log, other_logs = powers.log().split([1, RATIOS - 1], -2)
        ratios = squash(error_log - torch.cat([band_error, other_logs], -2), 8)
        logit = 2 * bias + 0.5 * (slopes * ratios).sum(-2, keepdim=True)

        in_phase = (cross.real - echo_power) / (error_power + echo_power + SILENCE)  # of the error with the estimate
        logs = torch.cat([error_log + 6, far_powers[..., 1:, :].log() + 6, logit], -2) / 4
        features = [logs, ratios / 2, 2 * coherences - 1, 2 * in_phase.unsqueeze(-2), hints, state.memory]
        if seen.expected is not None:
            features.append(squash(error_log - expected.log(), 8) / 2)
        correction, returned, memory = self.refiner(features)

        spectrum = seen.error + returned * echo if self.give_back else seen.error
        mask, unmasked_power = torch.sigmoid(logit.squeeze(-2) + correction), power(spectrum)
        mask = mask * ceiling(mask * mask * unmasked_power, mic_power, FRAME_HEADROOM)

        kept = smooth(state.kept, mask * mask * unmasked_power, KEPT_MEMORY)
        removed = smooth(state.removed, (1 - mask) ** 2 * unmasked_power, REMOVED_MEMORY)
        after = BandState(levels, moments, kept, removed, hidden, memory)
        return mask * spectrum, mask, Controls(*controls.unbind(-2)), after

    def in_bands(self, powers: Tensor) -> Tensor:
        """(..., bins) -> (..., bands)."""
        return exact_product(powers, self.to_bands.to(powers.dtype))

    def _think(
        self, powers: Tensor, far_powers: Tensor, coherences: Tensor, more: Tensor, hidden: tuple[Tensor, ...]
    ) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
        """From bins to bands, through the GRUs, and back: the error's log power, their outputs, and their state."""
        in_bins = torch.cat([powers[..., :4, :], far_powers, coherences], -2)
        band_powers, band_coherences = self.in_bands(in_bins).split([6, 2], -2)
        band_logs = band_powers.log()
        features = torch.cat([(band_logs.flatten(-2) + 6) / 4, 4 * band_coherences.flatten(-2) - 1, more], -1)

        encoded = torch.tanh(linear(self.encode, features))
        hidden = gru_step(self.gru, encoded, hidden)
        decoded = linear(self.decode, hidden[-1] + encoded)
        for_mask, for_filter = decoded.unflatten(-1, (-1, len(self.to_bins))).split(
            [1 + RATIOS + HINTS, len(Controls._fields)], -2
        )
        factors = torch.exp(squash(2 * for_filter, CONTROL_RANGE))
        in_bands = torch.cat([band_logs[..., :1, :], for_mask, factors], -2)
        in_bins = exact_product(in_bands, self.to_bins.to(powers.dtype))
        return in_bins[..., :1, :], in_bins[..., 1:, :], hidden

    @staticmethod
    def _coherences(moments: Tensor) -> Tensor:
        """Of the echo estimate with the microphone, and with the error (..., 2, bins)."""
        mic, echo, real, imag = moments.unbind(-2)
        # Rounding can take this difference below zero when the filter is nearly perfect.
        error = (mic + echo - 2 * real).abs() + 1e-5 * mic + SILENCE
        echo, excess = echo + SILENCE, real - echo
        with_mic = (real * real + imag * imag) / echo / (mic + SILENCE)
        with_error = (excess * excess + imag * imag) / echo / error
        return torch.stack([with_mic, with_error], -2).clamp_max(1)

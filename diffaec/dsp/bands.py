"""Bands of bins, spaced as the ear's."""

import torch
from torch import Tensor

from diffaec.config import SAMPLE_RATE
from diffaec.dsp.arithmetic import exact_product
from diffaec.dsp.constants import WithConstants

CORNER = 400.0  # in Hz; bands are evenly spaced below it, and in octaves above


def band_weights(bands: int, bins: int) -> Tensor:
    """Triangles (bands, bins) that sum to one in every bin, spaced as the ear's bands but a bin at least."""
    corner = CORNER / (SAMPLE_RATE / 2) * (bins - 1)
    warped = torch.expm1(torch.linspace(0, 1, bands) * torch.tensor((bins - 1) / corner).log1p()) * corner
    centres = torch.maximum(warped, torch.arange(bands))
    position = torch.arange(bins)
    upper = torch.bucketize(position, centres).clamp(1, bands - 1)
    place = upper - (centres[upper] - position) / (centres[upper] - centres[upper - 1])
    return (1 - (place - torch.arange(bands)[:, None]).abs()).clamp_min(0)


class Bands(WithConstants):
    to_bins: Tensor
    to_bands: Tensor

    def __init__(self, bands: int, bins: int) -> None:
        super().__init__()
        self.count, self._bins = bands, bins
        self.make_constants()

    def constants(self) -> dict[str, Tensor]:
        triangles = band_weights(self.count, self._bins)
        return {"to_bins": triangles, "to_bands": (triangles / triangles.sum(-1, keepdim=True)).T.contiguous()}

    def average(self, per_bin: Tensor) -> Tensor:
        """(..., bins) -> (..., bands)."""
        return exact_product(per_bin, self.to_bands.to(per_bin.dtype))

    def interpolate(self, per_band: Tensor) -> Tensor:
        """(..., bands) -> (..., bins)."""
        return exact_product(per_band, self.to_bins.to(per_band.dtype))

"""The Fourier transforms of a step as small matrix products, which ONNX Runtime computes faster than its own DFT."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from diffaec.dsp import framing, kalman
from diffaec.dsp.replaceable import Replacements
from diffaec.fast.pairs import Pair

LONGEST_MATRIX_BLOCK = 512  # past this, the constraint's matrices cost more than the transforms that they save


def _turns(rows: int, columns: int, period: int) -> Tensor:
    """exp(-2πi · row · column / period)."""
    angles = torch.outer(torch.arange(rows), torch.arange(columns)).double() * (-2 * math.pi / period)
    return torch.complex(angles.cos(), angles.sin())


class TwoStageDft:
    """Cooley and Tukey's split of a real transform of `long` × `short` points: a product, twiddles, a product."""

    def __init__(self, size: int) -> None:
        self._short = short = max(n for n in range(1, math.isqrt(size) + 1) if size % n == 0)
        self._long = long = size // short
        self._bins, self._rows = size // 2 + 1, -(-(size // 2 + 1) // long)
        self._first = torch.view_as_real(_turns(long, long, long)).transpose(1, 2).flatten(1).float()
        # (twiddle's part, short, first stage's part, long); the second stage sums the four real products.
        self._twiddles = torch.view_as_real(_turns(short, long, size)).permute(2, 0, 1)[:, :, None].float().contiguous()
        units = torch.tensor([1, 1j])
        second = _turns(self._rows, short, short)[:, None, :, None] * units[:, None, None] * units
        self._second = torch.cat([second.real, second.imag]).flatten(1).float()
        self._weights = F.pad(torch.full((self._bins - 2,), 2 / size), (1, 1), value=1 / size)

    def rfft(self, frame: Tensor) -> Pair:
        batch, short, long = frame.shape[:-1], self._short, self._long
        first = frame.reshape(-1, long, short).transpose(1, 2) @ self._first
        turned = first.reshape(-1, 1, short, 2, long) * self._twiddles
        both = (self._second @ turned.reshape(-1, 4 * short, long)).reshape(*batch, -1)
        half = self._rows * long
        return Pair(both[..., : self._bins], both[..., half : half + self._bins])

    def irfft(self, spectrum: Pair) -> Tensor:
        """The transpose of `rfft`, with each bin weighted for its mirror image."""
        batch, short, long = spectrum.shape[:-1], self._short, self._long
        gap = torch.zeros(*batch, self._rows * long - self._bins)
        both = torch.cat([spectrum.real * self._weights, gap, spectrum.imag * self._weights, gap], -1)
        turned = (self._second.T @ both.reshape(-1, 2 * self._rows, long)).reshape(-1, 2, short, 2, long)
        first = (turned * self._twiddles).sum(1).reshape(-1, short, 2 * long)
        return (self._first @ first.transpose(1, 2)).reshape(*batch, -1)


class MatrixConstraint:
    """G halves each part, and adds a Hilbert transform of the other. The real part also gets two sums of itself."""

    def __init__(self, block: int) -> None:
        units = torch.eye(block + 1, dtype=torch.complex128)
        of_real, of_imag = kalman.constrain(units), kalman.constrain(1j * units)
        self._real_to_imag, self._imag_to_real = of_real.imag.float(), of_imag.real.float()
        self._inner_half = of_imag.imag.diagonal().float()
        self._to_sums = (of_real.real - units.real / 2)[:, :2].float()
        self._from_sums = torch.eye(2).repeat(1, block)[:, : block + 1].contiguous()

    def __call__(self, weights: Pair) -> Pair:
        real = weights.real / 2 + weights.imag @ self._imag_to_real + weights.real @ self._to_sums @ self._from_sums
        return Pair(real, weights.imag * self._inner_half + weights.real @ self._real_to_imag)


def onnx_replacements(block: int) -> Replacements:
    dft = TwoStageDft(2 * block)
    on_pairs: Replacements = {framing.from_parts: Pair, framing.rfft: dft.rfft, framing.irfft: dft.irfft}
    return on_pairs if block > LONGEST_MATRIX_BLOCK else {**on_pairs, kalman.constrain: MatrixConstraint(block)}

"""The losses. Each maps one chunk's result and truth to a number, and a recipe weighs them by name."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from diffaec.dsp.framing import Stft, power
from diffaec.models.canceller import Output

__all__ = [
    "LOSSES",
    "Chunk",
    "compressed",
    "erle",
    "filter_erle",
    "kl",
    "leak",
    "over_suppression",
    "phase_aware",
    "talker_loss",
]

KL_FLOOR = 1e-12  # ε₂
COMPRESSION = 0.3
COMPLEX_SHARE = 0.3
QUIET = 0.5  # a compressed magnitude some 45 dB under that of an average bin at the scene's level


@dataclass
class Chunk:
    """A stretch of a batch of scenes, and what the canceller made of it.

    The true signals (scenes, time) begin one block before the chunk, and `previous_error` is the error's
    block there, so that the first frame is whole. `level` (scenes, 1) is each scene's loudness: losses are
    taken relative to it, or the loudest scenes would be all that counts.
    """

    stft: Stft
    out: Output
    near: Tensor
    echo: Tensor
    previous_error: Tensor
    level: Tensor

    def spectra(self, signal: Tensor) -> Tensor:
        """The frames (scenes, frames, bins) that lie wholly inside `signal`."""
        block = self.stft.block
        return self.stft((signal / self.level)[:, block:], signal[:, :block] / self.level)

    @cached_property
    def late_near(self) -> Tensor:
        """The true near end, as late as the canceller's output."""
        return self.near[:, : -self.stft.block]

    @cached_property
    def compressed(self) -> tuple[Tensor, ...]:
        """Magnitude and complex spectrum of the output, then of the truth, at the power 0.3."""
        return *_compress(self.spectra(self.out.near)), *_compress(self.spectra(self.late_near))


def _compress(spectrum: Tensor) -> tuple[Tensor, Tensor]:
    energy = power(spectrum) + 1e-8
    magnitude = torch.exp(COMPRESSION / 2 * energy.log())
    return magnitude, torch.view_as_real(spectrum) * (magnitude * energy.rsqrt()).unsqueeze(-1)


def kl(chunk: Chunk) -> Tensor:
    """The paper's: the Kullback-Leibler divergence of magnitudes.

    The terms that the paper drops as constant are kept, so that a perfect result scores zero.
    """
    truth = chunk.spectra(chunk.near).abs()
    error = chunk.spectra(torch.cat([chunk.previous_error, chunk.out.error], -1))
    estimate = chunk.out.mask * (power(error) + KL_FLOOR**2).sqrt()
    return (truth * ((truth + KL_FLOOR).log() - (estimate + KL_FLOOR).log()) + estimate - truth).mean()


def _negative_erle(echo: Tensor, residual: Tensor, level: Tensor) -> Tensor:
    floor = 1e-4 * level[:, 0].square()  # a chunk without echo has nothing to gain
    return 10 * torch.log10((residual.square().mean(-1) + floor) / (echo.square().mean(-1) + floor)).mean()


def erle(chunk: Chunk) -> Tensor:
    """Negative ERLE of the output, in dB. All that differs from the near end counts as echo left."""
    return _negative_erle(chunk.echo[:, : -chunk.stft.block], chunk.out.near - chunk.late_near, chunk.level)


def filter_erle(chunk: Chunk) -> Tensor:
    """Negative ERLE of the linear filter, in dB. It reaches the weights only in joint training."""
    echo = chunk.echo[:, chunk.stft.block :]
    return _negative_erle(echo, echo - chunk.out.echo, chunk.level)


def phase_aware(chunk: Chunk) -> Tensor:
    """Squared error of compressed spectra as complex numbers. It closes the gaps between harmonics."""
    _, spectrum, _, true_spectrum = chunk.compressed
    return 2 * (spectrum - true_spectrum).square().mean()


def compressed(chunk: Chunk) -> Tensor:
    """Squared error of compressed spectra, in magnitude and as complex numbers."""
    magnitude, _, true_magnitude, _ = chunk.compressed
    return (1 - COMPLEX_SHARE) * (magnitude - true_magnitude).square().mean() + COMPLEX_SHARE * phase_aware(chunk)


def over_suppression(chunk: Chunk) -> Tensor:
    """The part of the compressed magnitudes' error that comes from removing too much."""
    magnitude, _, true_magnitude, _ = chunk.compressed
    return (true_magnitude - magnitude).relu().square().mean()


def leak(chunk: Chunk) -> Tensor:
    """The part of it that comes from frames without the talker, where nothing hides an echo."""
    magnitude, _, true_magnitude, _ = chunk.compressed
    quiet = true_magnitude.amax(-1, keepdim=True) < QUIET
    return (quiet * (magnitude - true_magnitude).relu().square()).mean()


def talker_loss(chunk: Chunk) -> Tensor:
    """The square of the share of the talker's amplitude that is lost. One short word counts as much as a sentence."""
    near, out = chunk.late_near / chunk.level, chunk.out.near / chunk.level
    lost = ((near - out) * near).mean(-1) / (near.square().mean(-1) + 0.02)  # a chunk without speech loses nothing
    return lost.relu().square().mean()


LOSSES: dict[str, Callable[[Chunk], Tensor]] = {
    loss.__name__: loss
    for loss in (kl, erle, filter_erle, phase_aware, compressed, over_suppression, leak, talker_loss)
}

"""Blocks, frames and spectra. A block has R samples; a frame is two blocks, M = 2R samples."""

import torch
import torch.nn.functional as F
from torch import Tensor

from diffaec.dsp.constants import WithConstants
from diffaec.dsp.replaceable import replaceable

SILENCE = 1e-12  # a bin's power at about -144 dB full scale; it keeps ratios of powers finite


@replaceable
def rfft(frame: Tensor) -> Tensor:
    """torch's real FFT, (..., 2 * block) -> (..., bins), in a form that can be compiled and exported."""
    return torch.fft.rfft(frame)


@replaceable
def irfft(spectrum: Tensor) -> Tensor:
    """The inverse of `rfft`: (..., bins) -> (..., 2 * block)."""
    return torch.fft.irfft(spectrum)


@replaceable
def power(spectrum: Tensor) -> Tensor:
    """|z|², without the square root of `abs`, whose gradient is not defined at zero."""
    return spectrum.real * spectrum.real + spectrum.imag * spectrum.imag


@replaceable
def from_parts(real: Tensor, imag: Tensor) -> Tensor:
    return torch.complex(real, imag)


@replaceable
def spread(per_bin: Tensor) -> Tensor:
    """(..., bins) -> (..., 1, bins), to apply to every partition alike."""
    return per_bin.unsqueeze(-2)


def smooth(average: Tensor, value: Tensor, memory: float) -> Tensor:
    """One step of a recursive average."""
    return memory * average + (1 - memory) * value


def hold_peak(peak: Tensor, value: Tensor, memory: float) -> Tensor:
    """One step of a maximum that fades."""
    return torch.maximum(memory * peak, value)


def join(previous: Tensor, block: Tensor) -> Tensor:
    """Two blocks (..., block) as one frame (..., 2 * block)."""
    return torch.cat([previous, block], -1)


def push(history: Tensor, newest: Tensor) -> Tensor:
    """Put `newest` (..., n) at the front of `history` (..., age, n), and drop the oldest."""
    return torch.cat([newest.unsqueeze(-2), history[..., :-1, :]], -2)


def pad_to_blocks(signal: Tensor, block: int, extra: int = 0) -> Tensor:
    """Append zeros to (..., time) up to a whole number of blocks, and `extra` blocks more."""
    return F.pad(signal, (0, -signal.shape[-1] % block + extra * block))


class Stft(WithConstants):
    """The short-time Fourier transform at half overlap, with one window for analysis and synthesis."""

    window: Tensor
    synthesis_window: Tensor

    def __init__(self, block: int, window: str = "hamming") -> None:
        super().__init__()
        self.block, self._shape = block, window
        self.make_constants()

    def constants(self) -> dict[str, Tensor]:
        size = 2 * self.block
        window = torch.hamming_window(size) if self._shape == "hamming" else torch.hann_window(size).sqrt()
        return {"window": window, "synthesis_window": window / (window.square() + window.square().roll(self.block))}

    def analyse(self, frame: Tensor) -> Tensor:
        """(..., 2 * block) -> (..., bins)."""
        return rfft(self.window * frame)

    def synthesise(self, spectrum: Tensor, overlap: Tensor) -> tuple[Tensor, Tensor]:
        """Overlap-add one frame. Returns its first block, now complete, and the overlap for the next."""
        frame = self.synthesis_window * irfft(spectrum)
        return overlap + frame[..., : self.block], frame[..., self.block :]

    def synthesise_all(self, spectra: Tensor, overlap: Tensor) -> tuple[Tensor, Tensor]:
        """`synthesise` for each of the frames (..., blocks, bins). Returns the blocks as one signal."""
        first, second = (self.synthesis_window * irfft(spectra)).chunk(2, -1)
        return (first + torch.cat([overlap.unsqueeze(-2), second[..., :-1, :]], -2)).flatten(-2), second[..., -1, :]

    def forward(self, signal: Tensor, previous: Tensor | None = None) -> Tensor:
        """Whole blocks (..., blocks * block) -> (..., blocks, bins). Frame t ends with block t.

        `previous` (..., block) is the block before the first; zeros if not given.
        """
        padded = F.pad(signal, (self.block, 0)) if previous is None else join(previous, signal)
        return self.analyse(padded.unfold(-1, 2 * self.block, self.block))

    def inverse(self, spectra: Tensor) -> Tensor:
        """(..., blocks, bins) -> (..., (blocks - 1) * block): the blocks that two frames cover."""
        frames = self.synthesis_window * irfft(spectra)
        return (frames[..., :-1, self.block :] + frames[..., 1:, : self.block]).flatten(-2)

    def apply_mask(self, signal: Tensor, mask: Tensor) -> Tensor:
        """Filter (..., time) by a canceller's masks (..., blocks, bins); pf(·) in the paper."""
        return self.inverse(mask * self(pad_to_blocks(signal, self.block, extra=1)))[..., : signal.shape[-1]]

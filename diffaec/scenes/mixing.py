"""Batched building blocks of scenes. Signals are (scenes, time), and per-scene numbers are (scenes, 1)."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from diffaec.config import SAMPLE_RATE
from diffaec.corpora.corpus import Recordings

REVISION = 4  # raised whenever a seed comes to give other scenes


class Scenes(NamedTuple):
    """A batch of calls with their true components: mic = near + echo + noise."""

    mic: Tensor
    far: Tensor
    near: Tensor
    echo: Tensor
    noise: Tensor


class Dice:
    """The random draws for one batch of scenes. Numbers are drawn on the host; signals live on `device`.

    A source that takes all its randomness from its dice gives the same scenes for a seed on every device, and so lets
    a run resume exactly. Each draw has a row for each scene, and broadcasts over signals (count, samples).

    Attributes:
        count: the number of scenes to make.
        samples, seconds: the length of each, at 16 kHz.
        time: that of each sample in seconds, (samples,).
        rng: a NumPy generator, for any other draw.
    """

    def __init__(self, seed: Sequence[int], count: int, samples: int, device: torch.device | str = "cpu") -> None:
        self.rng = np.random.default_rng(seed)
        self.count, self.samples, self.device = count, samples, torch.device(device)
        self.seconds = samples / SAMPLE_RATE
        self.time = torch.arange(samples, device=device) / SAMPLE_RATE
        self._generator = torch.Generator().manual_seed(int(self.rng.integers(1 << 62)))

    def tensor(self, values: np.ndarray) -> Tensor:
        """NumPy values as float32 on the device."""
        return torch.as_tensor(values, dtype=torch.float32).to(self.device, non_blocking=True)

    def uniform(self, low: float, high: float, columns: int = 1) -> Tensor:
        """Uniform numbers (count, columns)."""
        return self.tensor(self.rng.uniform(low, high, (self.count, columns)))

    def gain(self, low_db: float, high_db: float) -> Tensor:
        """Amplitudes (count, 1) that are uniform in dB."""
        return 10 ** (self.uniform(low_db, high_db) / 20)

    def chance(self, probability: float | Tensor) -> Tensor:
        """Booleans (count, 1), each true with that probability."""
        return self.uniform(0, 1) < probability

    def white(self, samples: int | None = None) -> Tensor:
        """Gaussian white noise (count, samples) of unit power."""
        return torch.randn(self.count, samples or self.samples, generator=self._generator).to(
            self.device, non_blocking=True
        )

    def noise(self, magnitude: Tensor, period: int) -> Tensor:
        """Steady noise of unit power with a spectrum (scenes, any number of bins), repeating after `period` samples."""
        bins = period // 2 + 1
        spectrum = torch.view_as_complex(self.white(2 * bins).view(-1, bins, 2) * stretch(magnitude, bins)[..., None])
        # NumPy's transform, unlike torch's, is not planned anew for each call.
        return loop(normalise(self.tensor(np.fft.irfft(spectrum.numpy(force=True)))), self.samples)

    def responses(self, pool: Sequence[np.ndarray]) -> Tensor:
        """One response of `pool` for each scene, padded to the longest."""
        chosen = [pool[index] for index in self.rng.integers(len(pool), size=self.count)]
        length = max(map(len, chosen))
        return self.tensor(np.stack([np.pad(response, (0, length - len(response))) for response in chosen]))

    def wander(self, knots_per_second: float) -> Tensor:
        """A random broken line (count, samples) between -1 and 1."""
        return stretch(self.uniform(-1, 1, 2 + int(self.seconds * knots_per_second)), self.samples)


def stretch(knots: Tensor, length: int) -> Tensor:
    """Join evenly spaced `knots` (scenes, n) by straight lines, into (scenes, length)."""
    if length > 1 << 15:  # `interpolate` is slow on long signals: leave the last factor of 32 to a product
        coarse = stretch(knots, length // 32 + 2)[..., None]
        ramp = torch.arange(32, device=knots.device, dtype=knots.dtype) / 32
        return (torch.cat([coarse[:, :-1], coarse[:, 1:]], -1) @ torch.stack([1 - ramp, ramp])).flatten(1)[:, :length]
    return F.interpolate(knots[:, None], size=length, mode="linear", align_corners=True)[:, 0]


def rms(signal: Tensor) -> Tensor:
    return (torch.linalg.vector_norm(signal, dim=-1, keepdim=True).square() / signal.shape[-1] + 1e-20).sqrt()


def normalise(signal: Tensor) -> Tensor:
    return signal / rms(signal)


def fast_length(samples: int) -> int:
    """The next length with only small prime factors, at which an FFT is fast."""
    return min(odd << max(1, (-(-samples // odd) - 1).bit_length()) for odd in (1, 3, 5, 9, 15, 25, 27, 45))


def convolve(signal: Tensor, response: Tensor) -> Tensor:
    """Causal convolution, cut to the signal's length. By overlap-save: one long FFT is slow to plan."""
    length, lead = signal.shape[-1], response.shape[-1]
    size = 1 << (3 * lead if lead < 2048 else 3 * lead // 2).bit_length()
    hop = size - lead
    frames = F.pad(signal, (lead, -length % hop)).unfold(-1, size, hop)
    spectra = torch.fft.rfft(frames) * torch.fft.rfft(response, size).unsqueeze(-2)
    return torch.fft.irfft(spectra)[..., lead:].flatten(-2)[..., :length]


def resample(signal: Tensor, before: int, after: int, change: Callable[[Tensor], Tensor]) -> Tensor:
    """Make `after` samples of every `before`, in frames of 64 times as many, whose tapered ends are dropped.

    `change` takes the frames' spectra (scenes, frames, 32 * before + 1), and gives those of the result.
    """
    length, margin, hop = signal.shape[-1], 4 * before, 56 * before
    rise = torch.hann_window(2 * margin, dtype=signal.dtype, device=signal.device)[:margin]
    taper = torch.cat([rise, rise.new_ones(hop), 1 - rise]) * (after / before)
    frames = F.pad(signal, (margin, margin + -length % hop)).unfold(-1, hop + 2 * margin, hop)
    result = torch.fft.irfft(change(torch.fft.rfft(frames * taper)), 64 * after)
    return result[..., 4 * after : -4 * after].flatten(-2)[..., : length * after // before]


def loop(signal: Tensor, samples: int) -> Tensor:
    """Repeat a signal up to a length."""
    return signal.repeat(1, -(-samples // signal.shape[-1]))[:, :samples]


def delay(signal: Tensor, samples: Tensor) -> Tensor:
    """Delay by a whole number of samples: (scenes, 1), or (scenes, time) for a delay that changes."""
    length = signal.shape[-1]
    source = torch.arange(1, length + 1, device=signal.device) - samples.long()
    return F.pad(signal, (1, 0)).gather(-1, source.clamp_(0, length))


def colour(dice: Dice, bins: int, spread_db: float) -> Tensor:
    """A smooth random equaliser (scenes, bins), with more detail at low frequencies."""
    curve = stretch(dice.uniform(-spread_db, spread_db, 9) * dice.uniform(0, 1), 1024)
    position = (torch.linspace(0, 1, 1024, device=dice.device).sqrt() * 1023).long()
    return stretch(10 ** (curve[:, position] / 20), bins)


def plain_excerpts(dice: Dice, recordings: Recordings, groups: Sequence[int], samples: int | None = None) -> Tensor:
    return dice.tensor(np.stack([recordings.excerpt(dice.rng, group, samples or dice.samples) for group in groups]))


def varied_excerpts(
    dice: Dice,
    recordings: Recordings,
    groups: Sequence[int],
    samples: int | None = None,
    spread_db: float = 8,
) -> Tensor:
    """Excerpts at another speed and colour, which makes new voices of few.

    Slowing down leaves the top of the band empty, and a network would learn to cut it. It is filled with
    the mirror image of the band below.
    """
    samples = samples or dice.samples
    speeds, excerpts = list[int](), list[Tensor]()
    for group in groups:
        speeds.append(int(dice.rng.choice([27, 28, 30, 32, 32, 33, 35, 36, 39, 40])))  # in 32nds
        length = max(fast_length(samples) * speeds[-1] // 64 * 2, -(-samples * speeds[-1] // 32))
        excerpts.append(dice.tensor(recordings.excerpt(dice.rng, group, length)))

    def recolour(spectra: Tensor, gains: Tensor) -> Tensor:
        missing = max(0, len(gains) - spectra.shape[-1])
        mirrored = spectra[..., -1 - missing : -1].flip(-1).conj()
        return torch.cat([spectra[..., : len(gains)], mirrored], -1) * gains

    return torch.stack(
        [
            resample(excerpt, speed, 32, functools.partial(recolour, gains=gains))[:samples]
            for excerpt, speed, gains in zip(excerpts, speeds, colour(dice, 1025, spread_db), strict=True)
        ]
    )


def opening_at(dice: Dice, seconds: Tensor) -> Tensor:
    """A gate (scenes, time) that opens within 10 ms."""
    return ((dice.time - seconds) * 100).clamp_(0, 1)


def turns(dice: Dice, talk: tuple[float, float], pause: tuple[float, float]) -> Tensor:
    """A gate (scenes, time) that opens and closes for spells of so many seconds, with 10 ms ramps."""
    ticks = max(2, int(dice.seconds * 100))
    gate = np.zeros((dice.count, ticks))
    for row in gate:
        position, talking = 0, dice.rng.random() < 0.6
        while position < ticks:
            spell = 1 + int(100 * dice.rng.uniform(*(talk if talking else pause)))
            row[position : position + spell] = talking
            position, talking = position + spell, not talking
    return stretch(dice.tensor(gate), dice.samples)

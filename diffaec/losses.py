"""The losses. Each maps one chunk's result and truth to a number, and a recipe weighs them by name."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from diffaec.config import SAMPLE_RATE, checked_rate
from diffaec.dsp import hearing
from diffaec.dsp.framing import Stft, pad_to_blocks, power
from diffaec.dsp.signals import check_time_is_last, signal_dtype
from diffaec.models.canceller import Details, Output
from diffaec.models.other_rates import resample
from diffaec.storage.settings import check_keys

__all__ = [
    "LOSSES",
    "Chunk",
    "Loss",
    "compressed",
    "distortion",
    "disturbance",
    "echo_only",
    "erle",
    "filter_erle",
    "filter_residual",
    "kl",
    "leak",
    "masked_residual",
    "over_suppression",
    "phase_aware",
    "speech_probability",
    "talker_loss",
]

KL_FLOOR = 1e-12  # ε₂
COMPRESSION = 0.3
COMPLEX_SHARE = 0.3
QUIET = 0.5  # a compressed magnitude some 45 dB under that of an average bin at the scene's level
MASKED_SHARE = 0.25  # of a band's loudness: a smaller change is not heard
TIP = 0.01  # rounds a norm off at zero, where it has no gradient
BLOCK = 256  # of `Loss`
QUIETEST_LEVEL = 0.003  # at which `Loss` judges an output whose target is silent
TALKING = 3e-3  # a frame's power over the scene's level, from which the near end counts as talking
WAVEFORM_SHARE = 0.04  # of `echo_only`, for each dB
ECHO_EXCESS, DOMINANT = 5.0, 6.0  # of `echo_only`: that weight, and the power ratio at which half of it applies
FAINT = 50.0  # a band level of 17 dB


@dataclass
class Chunk:
    """A stretch of a batch of scenes, and what the canceller made of it.

    The true signals (scenes, time) begin one block before the chunk, and `previous_error` is the error's
    block there, so that the first frame is whole. `level` (scenes, 1) is each scene's loudness: losses are
    taken relative to it, or the loudest scenes would be all that counts.
    """

    stft: Stft
    out: Output | Details
    near: Tensor
    echo: Tensor
    previous_error: Tensor
    level: Tensor
    noise: Tensor | None = None

    @property
    def details(self) -> Details:
        if not isinstance(self.out, Details):
            raise ValueError("loss.echo_only and loss.speech_probability need a model with two results")
        return self.out

    def spectra(self, signal: Tensor) -> Tensor:
        """The frames (scenes, frames, bins) that lie wholly inside `signal`."""
        block = self.stft.block
        return self.stft((signal / self.level)[:, block:], signal[:, :block] / self.level)

    @cached_property
    def late_near(self) -> Tensor:
        """The true near end, as late as the canceller's output."""
        return self.near[:, : -self.stft.block]

    @cached_property
    def residual_and_echo(self) -> tuple[Tensor, Tensor]:
        """Spectra of the echo that the filter leaves and of all of it, from the chunk's second frame on."""
        echo = self.echo[:, self.stft.block :]
        return self.spectra(echo - self.out.echo), self.spectra(echo)

    @cached_property
    def compressed(self) -> tuple[Tensor, ...]:
        """Magnitude and complex spectrum of the output, then of the truth, at the power 0.3."""
        return *_compress(self.spectra(self.out.near)), *_compress(self.spectra(self.late_near))


def active_level(signal: Tensor) -> Tensor:
    """About the RMS (scenes, 1) of running speech, however long its pauses: each 10 ms counts by its own power."""
    powers = F.avg_pool1d(signal.square()[:, None], SAMPLE_RATE // 100, ceil_mode=True)[:, 0]
    return 0.5 * (powers.square().sum(-1, keepdim=True) / (powers.sum(-1, keepdim=True) + 1e-20)).sqrt()


def _compress(spectrum: Tensor) -> tuple[Tensor, Tensor]:
    energy = power(spectrum) + 1e-8
    magnitude = torch.exp(COMPRESSION / 2 * energy.log())
    return magnitude, spectrum * (magnitude * energy.rsqrt())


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


def _share(part: Tensor, whole: Tensor, knee: float) -> Tensor:
    """The ratio of two spectra's powers in each scene; beyond `knee` it grows only as a logarithm.

    A whole call's ratio is set by its worst seconds, where a mean of decibels would favour its best.
    """
    floor = 0.1 * (whole.shape[-1] - 1)  # a tenth of a bin's power at the scene's level
    return (knee * torch.log1p(power(part).mean((-2, -1)) / (power(whole).mean((-2, -1)) + floor) / knee)).mean()


def filter_residual(chunk: Chunk) -> Tensor:
    """The share of the echo's power that the linear filter leaves. It reaches the weights only in joint training."""
    return _share(*chunk.residual_and_echo, 1)


def masked_residual(chunk: Chunk) -> Tensor:
    """The share of the echo's power that filter and mask together leave, which the paper's ERLE measures."""
    residual, echo = chunk.residual_and_echo
    return _share(chunk.out.mask[:, 1:] * residual, echo, 0.3)


def distortion(chunk: Chunk) -> Tensor:
    """The share of the talker's power that the mask takes: S_PF, but a mask that is low throughout counts too."""
    near = chunk.spectra(chunk.near)
    return _share((1 - chunk.out.mask) * near, near, 0.1)


def phase_aware(chunk: Chunk) -> Tensor:
    """Squared error of compressed spectra as complex numbers. It closes the gaps between harmonics."""
    _, spectrum, _, true_spectrum = chunk.compressed
    return power(spectrum - true_spectrum).mean()


def compressed(chunk: Chunk) -> Tensor:
    """Squared error of compressed spectra, in magnitude and as complex numbers."""
    magnitude, _, true_magnitude, _ = chunk.compressed
    return (1 - COMPLEX_SHARE) * (magnitude - true_magnitude).square().mean() + COMPLEX_SHARE * phase_aware(chunk)


def over_suppression(chunk: Chunk) -> Tensor:
    """The part of the compressed magnitudes' error that comes from removing too much."""
    magnitude, _, true_magnitude, _ = chunk.compressed
    return (true_magnitude - magnitude).relu().square().mean()


def leak(chunk: Chunk) -> Tensor:
    """The part of the compressed magnitudes' error from frames without the talker, where nothing hides an echo."""
    magnitude, _, true_magnitude, _ = chunk.compressed
    quiet = true_magnitude.amax(-1, keepdim=True) < QUIET
    return (quiet * (magnitude - true_magnitude).relu().square()).mean()


def talker_loss(chunk: Chunk) -> Tensor:
    """The square of the share of the talker's amplitude that is lost. One short word counts as much as a sentence."""
    near, out = chunk.late_near / chunk.level, chunk.out.near / chunk.level
    lost = ((near - out) * near).mean(-1) / (near.square().mean(-1) + 0.02)  # a chunk without speech loses nothing
    return lost.relu().square().mean()


def disturbance(chunk: Chunk) -> Tensor:
    """The audible difference in loudness, after the ideas of PESQ (ITU-T P.862) and about in its units.

    What is added counts for more than what is missing, and the worst frames count most. It is a norm and not
    a square, so a scene that is nearly right still has a say beside a hopeless one.
    """
    out, truth = (hearing.band_levels(power(chunk.spectra(signal))) for signal in (chunk.out.near, chunk.late_near))
    heard, true = hearing.loudness(out), hearing.loudness(truth)
    audible = ((heard - true).abs() - MASKED_SHARE * torch.minimum(heard, true)).relu()
    newness = (((out + FAINT) / (truth + FAINT)).clamp(1, 9) ** 1.2 - 1).detach()
    either, added = (audible.square().mean(-1) + TIP**2).sqrt() - TIP, (audible * newness).mean(-1)
    return 1.4 * _worst_frames(either).mean() + 0.65 * _worst_frames(added).mean()


def _worst_frames(values: Tensor) -> Tensor:
    """A norm over time, of values whose growth slows where a frame is already as bad as can be."""
    return ((2 * torch.log1p(values / 2)).pow(3).mean(-1) + TIP**3) ** (1 / 3) - TIP


def _frame_powers(signal: Tensor, block: int) -> Tensor:
    """The mean power (scenes, frames) of each two blocks in a row."""
    powers = signal.square().unflatten(-1, (-1, block)).mean(-1)
    return (powers[:, 1:] + powers[:, :-1]) / 2


def echo_only(chunk: Chunk) -> Tensor:
    """`compressed` and `erle` of the echo-only result, whose target is the talker with the room's noise.

    An excess counts for more in frames that the echo dominates. Echo that no filter fits would else pass for noise.
    """
    assert chunk.noise is not None
    room = replace(chunk, out=chunk.out._replace(near=chunk.details.echo_only), near=chunk.near + chunk.noise)
    block, (magnitude, _, true_magnitude, _) = chunk.stft.block, room.compressed
    echo, rest = (_frame_powers(signal[:, :-block] / chunk.level, block) for signal in (chunk.echo, room.near))
    excess = (magnitude - true_magnitude).relu().square().mean(-1) * echo / (echo + DOMINANT * rest + 1e-12)
    return compressed(room) + ECHO_EXCESS * excess.mean() + WAVEFORM_SHARE * erle(room)


def speech_probability(chunk: Chunk) -> Tensor:
    """The cross-entropy of the speech probability, against whether the talker is within 25 dB of the scene's level."""
    said = chunk.details.speech_probability
    talks = _frame_powers(chunk.near / chunk.level, chunk.stft.block) > TALKING
    return -(torch.where(talks, said, 1 - said) + 1e-6).log().mean()


_ON_THE_RESULT = erle, phase_aware, compressed, over_suppression, leak, talker_loss, disturbance
_ON_MASK_OR_FILTER = kl, filter_erle, filter_residual, masked_residual, distortion, echo_only, speech_probability
LOSSES: dict[str, Callable[[Chunk], Tensor]] = {loss.__name__: loss for loss in _ON_THE_RESULT + _ON_MASK_OR_FILTER}
# Those of the recipe `reproduce/default` that need only a result and its target.
DEFAULT_WEIGHTS = {
    "compressed": 0.7,
    "phase_aware": 0.4,
    "disturbance": 0.35,
    "over_suppression": 0.4,
    "leak": 1.8,
    "talker_loss": 0.5,
    "erle": 0.035,
}


def check_weights(weights: Mapping[str, float]) -> None:
    check_keys(weights, LOSSES, "loss.")
    for name, weight in weights.items():
        if type(weight) not in (int, float) or not 0 <= weight < math.inf:
            raise ValueError(f"loss.{name} must be a weight of 0 or more, got {weight!r}")
    if not any(weights.values()):
        raise ValueError("loss needs a weight above 0")


def weighed(weights: Mapping[str, float], chunk: Chunk) -> Tensor:
    return torch.stack([weight * LOSSES[name](chunk) for name, weight in weights.items() if weight]).sum()


class Loss(nn.Module):
    """The recipes' loss on aligned waveforms (..., time), for a training loop of your own.

    Each call counts relative to its target's level. The echo is not known here, so `erle` is taken against an echo
    of that level, which changes its value and not its gradient.

    Args:
        weights: by the names in `LOSSES`, of those that need no mask or filter. By default the default model's.
        sample_rate: of the waveforms. They are judged at 16 kHz, so nothing above 8 kHz counts.
    """

    def __init__(self, weights: Mapping[str, float] | None = None, sample_rate: int = SAMPLE_RATE) -> None:
        super().__init__()
        self.sample_rate = checked_rate(sample_rate)
        self.weights = dict(DEFAULT_WEIGHTS if weights is None else weights)
        check_weights(self.weights)
        if inner := [loss.__name__ for loss in _ON_MASK_OR_FILTER if self.weights.get(loss.__name__)]:
            raise ValueError(
                f"loss.{inner[0]} needs the canceller's mask or filter, and not only waveforms: leave it out"
            )
        self.stft = Stft(BLOCK, "sqrt_hann")

    def forward(self, estimate: Tensor, target: Tensor) -> Tensor:
        """The weighted sum of the losses, as one number for the whole batch."""
        if estimate.shape != target.shape or not estimate.numel() or not estimate.ndim:
            raise ValueError(
                f"expected waveforms of one shape (..., time), got {tuple(estimate.shape)} and {tuple(target.shape)}"
            )
        if not (estimate.is_floating_point() and target.is_floating_point()):
            raise TypeError(f"expected floating-point waveforms, got {estimate.dtype} and {target.dtype}")
        check_time_is_last(target)
        dtype = signal_dtype(estimate.dtype)
        estimate, target = (signal.to(dtype).reshape(-1, signal.shape[-1]) for signal in (estimate, target))
        if self.sample_rate != SAMPLE_RATE:
            estimate, target = (resample(signal, self.sample_rate, SAMPLE_RATE) for signal in (estimate, target))
        level = active_level(target.detach())
        level = torch.where(level > 1e-6, level, QUIETEST_LEVEL)
        # A block of zeros at either end, so that two frames cover every sample. A `Chunk`'s truth is a block longer.
        late, truth = (
            F.pad(pad_to_blocks(signal, BLOCK, extra), (BLOCK, 0)) for signal, extra in ((estimate, 1), (target, 2))
        )
        chunk = Chunk(
            self.stft.to(late.device), Output(late, late, late, late), truth, level.expand_as(truth), late, level
        )
        with torch.autocast(late.device.type, enabled=False):
            return weighed(self.weights, chunk)

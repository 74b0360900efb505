"""The paper's measures. Signals are (..., time); results are (...,), in dB unless said otherwise."""

import torch
import torch.nn.functional as F
from torch import Tensor

from diffaec.config import SAMPLE_RATE
from diffaec.dsp.framing import SILENCE, Stft, pad_to_blocks, power
from diffaec.dsp.signals import check_time_is_last
from diffaec.models.canceller import Canceller, Output

__all__ = [
    "applied_gain",
    "erle",
    "erle_over_time",
    "misalignment",
    "near_end_distortion",
    "pesq",
    "postfilter_erle",
    "postfiltered",
    "si_sdr",
    "talker_level",
]

NEIGHBOURS_SHARE = 0.01
LONGEST_PESQ_SECONDS = 20  # the reference code has room for 50 utterances, and crashes the process past them


def _check(first: Tensor, second: Tensor) -> None:
    if first.shape != second.shape or first.ndim == 0:
        raise ValueError(
            f"expected two signals of one shape (..., time), got {tuple(first.shape)} and {tuple(second.shape)}"
        )
    check_time_is_last(first)
    if not (first.is_floating_point() and second.is_floating_point()):
        raise TypeError(f"expected floating-point signals, got {first.dtype} and {second.dtype}")


def _decibels(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Of two energies; 0 dB if both are zero."""
    return 10 * (torch.log10(numerator + 1e-20) - torch.log10(denominator + 1e-20))


def _energy(signal: Tensor) -> Tensor:
    return signal.to(torch.promote_types(signal.dtype, torch.float32)).square().sum(-1)


def erle(echo: Tensor, residual: Tensor) -> Tensor:
    """Echo return loss enhancement: the echo's energy over that of what is left of it.

    For the linear filter, `residual` is `echo - out.echo`.
    """
    _check(echo, residual)
    return _decibels(_energy(echo), _energy(residual))


def erle_over_time(echo: Tensor, residual: Tensor, block: int = 256, memory: float = 0.9) -> Tensor:
    """ERLE after each whole block (..., blocks), of energies averaged recursively with `memory`."""
    _check(echo, residual)
    if not 0 < block <= echo.shape[-1] or not 0 <= memory < 1:
        raise ValueError(
            f"expected a block of 1 to {echo.shape[-1]} samples and a memory in [0, 1), got {block} and {memory}"
        )
    energies = _energy(torch.stack([echo, residual]).unfold(-1, block, block))
    average, averages = torch.zeros_like(energies[..., 0]), []
    for energy in energies.unbind(-1):
        average = torch.lerp(energy, average, memory)
        averages.append(average)
    return _decibels(*torch.stack(averages, -1))


def misalignment(response: Tensor, estimate: Tensor) -> Tensor:
    """‖h - ĥ‖² / ‖h‖², of a true response and `aec.impulse_response(state)`, each (..., taps). Lower is better.

    The shorter is taken to go on with zeros, so a tail that the filter cannot reach counts against it.
    """
    taps = max(response.shape[-1], estimate.shape[-1])
    response, estimate = torch.broadcast_tensors(*(F.pad(h, (0, taps - h.shape[-1])) for h in (response, estimate)))
    return -erle(response, response - estimate)


def postfiltered(aec: Canceller, signal: Tensor, mask: Tensor) -> Tensor:
    """pf(·): `signal` (..., time) under the masks or gains (..., blocks, bins) of a run of the same length."""
    expected = (-(-signal.shape[-1] // aec.config.block) + 1, aec.config.bins)
    if mask.shape[-2:] != expected:
        raise ValueError(f"expected masks (..., {expected[0]}, {expected[1]}) for this signal, got {tuple(mask.shape)}")
    device = aec.stft.window.device
    return aec.stft.apply_mask(signal.to(device), mask.to(device)).to(signal.device)


def applied_gain(aec: Canceller, out: Output) -> Tensor:
    """The whole complex gain (..., blocks, bins) that turned the filter's error into the result.

    It is the mask, plus whatever of the result the mask does not explain, over the error. So for a model that only
    masks the error it is the mask, and any other network is charged with all that it did.
    """
    rest = out.near - postfiltered(aec, out.error, out.mask)
    rest, error = (
        aec.stft(pad_to_blocks(x.to(aec.stft.window.device), aec.config.block, 1)) for x in (rest, out.error)
    )
    cross = rest * error.conj()
    # Where the talker and the echo happen to cancel, the ratio would be huge. There the neighbouring bins decide.
    parts = torch.stack([cross.real, cross.imag, power(error)])
    around = F.avg_pool2d(parts.flatten(0, -3), 3, stride=1, padding=1).view_as(parts)
    real, imag, energy = parts + NEIGHBOURS_SHARE * around
    return out.mask + (torch.complex(real, imag) / (energy + SILENCE)).to(out.mask.device)


def postfilter_erle(aec: Canceller, out: Output, echo: Tensor) -> Tensor:
    """The ERLE of the filter and the `applied_gain` together, given the true `echo`."""
    _check(echo, out.echo)
    return erle(echo, postfiltered(aec, echo - out.echo, applied_gain(aec, out)))


def near_end_distortion(near: Tensor, processed: Tensor) -> Tensor:
    """S_PF: the scale-invariant ratio of the near end to its distortion. Higher is better.

    `processed` is `postfiltered(aec, near, applied_gain(aec, out))`.
    """
    _check(near, processed)
    scaled = near * ((near * processed).sum(-1) / (_energy(near) + 1e-20)).unsqueeze(-1)
    return _decibels(_energy(scaled), _energy(scaled - processed))


def talker_level(near: Tensor, processed: Tensor) -> Tensor:
    """The level of the part of `processed` that is the talker `near`, over the talker's own; -60 dB at the least.

    Each frequency gets a complex gain of its own, so a phase shift or a delay of a few samples is no loss.
    """
    _check(near, processed)
    stft = Stft(256, "sqrt_hann").to(near.device)
    clean, heard = (stft(pad_to_blocks(signal, 256, extra=1)) for signal in (near, processed))
    # Gains are shared by four bins: on a short word, one bin alone would fit much of the echo by chance.
    cross, own = (
        product[..., :256].unflatten(-1, (-1, 4)).sum((-3, -1)) for product in (heard * clean.conj(), power(clean))
    )
    return _decibels((power(cross) / (own + 1e-20)).sum(-1), own.sum(-1)).clamp_min(-60)


def si_sdr(near: Tensor, processed: Tensor) -> Tensor:
    """The scale-invariant signal-to-distortion ratio of a canceller's output. It is S_PF's formula."""
    return near_end_distortion(near, processed)


def pesq(near: Tensor, processed: Tensor, band: str = "wide") -> Tensor:
    """PESQ (ITU-T P.862) as a MOS, `band` "wide" or "narrow", of 16 kHz signals of 0.25 to 20 s.

    It is NaN where either signal holds no speech. It has no gradient, and needs the `pesq` package.
    """
    import pesq as reference

    _check(near, processed)
    if band not in ("wide", "narrow"):
        raise ValueError(f"band must be 'wide' or 'narrow', got {band!r}")
    if not SAMPLE_RATE / 4 <= near.shape[-1] <= LONGEST_PESQ_SECONDS * SAMPLE_RATE:
        raise ValueError(f"PESQ takes 0.25 to {LONGEST_PESQ_SECONDS} s, got {near.shape[-1] / SAMPLE_RATE:.2f} s")

    def score(clean: Tensor, degraded: Tensor) -> float:
        if not all(signal.any() and signal.isfinite().all() for signal in (clean, degraded)):
            return torch.nan
        try:
            return reference.pesq(SAMPLE_RATE, clean.numpy(), degraded.numpy(), f"{band[0]}b")
        except (reference.NoUtterancesError, ValueError):
            return torch.nan

    rows = (signal.detach().cpu().float().reshape(-1, near.shape[-1]) for signal in (near, processed))
    return torch.tensor([score(*pair) for pair in zip(*rows, strict=True)], device=near.device).reshape(near.shape[:-1])

"""Hand-written backward passes for the operations on which autograd's own waste the most."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from diffaec.dsp import framing, kalman
from diffaec.dsp.replaceable import Replacements
from diffaec.networks import layers


def _scale_edges(spectrum: Tensor, factor: float) -> Tensor:
    """Scale the first and last bin in place. They alone have no mirror image that `rfft` leaves out."""
    spectrum[..., :: spectrum.shape[-1] - 1] *= factor
    return spectrum


def _real_edges(spectrum: Tensor) -> Tensor:
    """In place. A gradient has imaginary parts there, which the CPU's `irfft` ignores and cuFFT need not."""
    spectrum.imag[..., :: spectrum.shape[-1] - 1] = 0
    return spectrum


def rfft_adjoint(gradient: Tensor) -> Tensor:
    """Autograd pads to a full complex transform here; a real one of half the size will do."""
    return torch.fft.irfft(_real_edges(_scale_edges(gradient * 0.5, 2)), norm="forward")


def irfft_adjoint(gradient: Tensor) -> Tensor:
    return _scale_edges(torch.fft.rfft(gradient * (2 / gradient.shape[-1])), 0.5)


def constrain_in_place(spectra: Tensor) -> Tensor:
    taps = torch.fft.irfft(spectra)
    taps[..., taps.shape[-1] // 2 :] = 0
    return torch.fft.rfft(taps)


def constrain_adjoint(gradient: Tensor) -> Tensor:
    """G is a symmetric projection, so it is its own adjoint up to the weight of the edge bins."""
    return _scale_edges(constrain_in_place(_real_edges(_scale_edges(gradient.clone(), 2))), 0.5)


class _Rfft(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, frame: Tensor) -> Tensor:
        return torch.fft.rfft(frame)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return rfft_adjoint(gradient)


class _Constrain(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, spectra: Tensor) -> Tensor:
        return constrain_in_place(spectra)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return constrain_adjoint(gradient)


class _Power(torch.autograd.Function):
    """Autograd would fill a complex tensor for the real part and another for the imaginary."""

    @staticmethod
    def forward(ctx: Any, spectrum: Tensor) -> Tensor:
        ctx.save_for_backward(spectrum)
        squares = torch.view_as_real(spectrum.resolve_conj()).square()
        return squares[..., 0] + squares[..., 1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return ctx.saved_tensors[0] * (2 * gradient)


class _GruGates(torch.autograd.Function):
    """One graph node in place of eleven, and no concatenation of the gates' gradients."""

    @staticmethod
    def forward(ctx: Any, from_input: Tensor, from_hidden: Tensor, hidden: Tensor) -> Tensor:
        split = 2 * hidden.shape[-1]
        gates = (from_input[..., :split] + from_hidden[..., :split]).sigmoid_()
        reset, keep = gates.chunk(2, -1)
        hidden_new = from_hidden[..., split:].clone()
        new = torch.addcmul(from_input[..., split:], reset, hidden_new).tanh_()
        ctx.save_for_backward(gates, new, hidden_new, hidden)
        return torch.lerp(new, hidden, keep)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Any:
        gates, new, hidden_new, hidden = ctx.saved_tensors
        reset, keep = gates.chunk(2, -1)
        to_hidden = gradient * keep
        to_new = torch.ops.aten.tanh_backward(gradient - to_hidden, new)
        to_gates = torch.cat([to_new * hidden_new, gradient * (hidden - new)], -1)
        to_gates = torch.ops.aten.sigmoid_backward(to_gates, gates)
        return torch.cat([to_gates, to_new], -1), torch.cat([to_gates, to_new * reset], -1), to_hidden


REPLACEMENTS: Replacements = {
    framing.rfft: _Rfft.apply,
    framing.power: _Power.apply,
    kalman.constrain: _Constrain.apply,
    layers.gru_gates: _GruGates.apply,
}

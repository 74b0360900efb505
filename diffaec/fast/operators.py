"""What a trace on real pairs needs: the FFTs as operators that the compiler does not look into, and `detach`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from diffaec.dsp import arithmetic, framing, kalman
from diffaec.dsp.replaceable import Replacements
from diffaec.dsp.states import real_parts
from diffaec.fast import backwards
from diffaec.fast.pairs import Pair
from diffaec.networks import layers

# Bins number a power of two plus one, and a masked vector for that last one costs as much as ten whole ones.
OPTIONS: Any = {"cpp.enable_loop_tail_vec": False, "size_asserts": False}

_operators = torch.library.Library("diffaec", "DEF")


def real_leaves(state: Any) -> list[Tensor]:
    return list(real_parts(state).values())


Shape = Callable[[Tensor], tuple[int, ...]]


def define_operator(name: str, function: Callable[[Tensor], Tensor], shape: Shape = Tensor.size) -> Any:
    """An operator on one tensor, which the compiler calls but does not look into."""
    _operators.define(f"{name}(Tensor x) -> Tensor")
    _operators.impl(name, function, "CompositeExplicitAutograd")
    torch.library.register_fake(f"diffaec::{name}", lambda x: x.new_empty(shape(x)), lib=_operators)
    return getattr(torch.ops.diffaec, name).default


def _parts_at(like: Tensor) -> int:
    """The dimension that holds a spectrum's two parts, as it passes an operator.

    A CPU's loops vectorise badly over interleaved parts. On a GPU, parting them would take launches of its own.
    """
    return 0 if like.is_cpu else -1


def _as_spectrum(parts: Tensor) -> Tensor:
    return torch.complex(*parts) if _parts_at(parts) == 0 else torch.view_as_complex(parts.contiguous())


def _linear_operator(name: str, function: Any, adjoint: Any, complex_in: bool, complex_out: bool) -> Any:
    """A linear map between frames and spectra, with its adjoint as its backward."""

    def on_reals(label: str, inner: Any, takes: bool, gives: bool) -> Any:
        def call(tensor: Tensor) -> Tensor:
            result = inner(_as_spectrum(tensor) if takes else tensor)
            return (torch.view_as_real(result).movedim(-1, _parts_at(tensor)) if gives else result).contiguous()

        def shape(tensor: Tensor) -> tuple[int, ...]:
            *rows, length = tensor.select(_parts_at(tensor), 0).shape if takes else tensor.shape
            if not gives:
                return *rows, 2 * (length - 1)
            bins = length if takes else length // 2 + 1
            return (2, *rows, bins) if _parts_at(tensor) == 0 else (*rows, bins, 2)

        return define_operator(label, call, shape)

    forward = on_reals(name, function, complex_in, complex_out)
    backward = on_reals(f"{name}_adjoint", adjoint, complex_out, complex_in)
    torch.library.register_autograd(forward, lambda _, gradient: backward(gradient), lib=_operators)

    def replacement(value: Any) -> Any:
        result = forward(torch.stack([value.real, value.imag], _parts_at(value.real)) if complex_in else value)
        return Pair(*result.unbind(_parts_at(result))) if complex_out else result

    return replacement


_copy = define_operator("settle", torch.clone)
torch.library.register_autograd(_copy, lambda _, gradient: _copy(gradient.contiguous()), lib=_operators)


def _settled(value: Any) -> Any:
    """Inductor would otherwise work it out anew for each use, and carry a transposed gradient on into every loop.

    On a GPU that costs less than another launch.
    """
    if isinstance(value, Pair):
        return Pair(_settled(value.real), _settled(value.imag))
    return _copy(value.contiguous()) if value.is_cpu else value


def _rectified(values: Tensor) -> Tensor:
    """Inductor keeps the signs of `relu` as bytes, and a CPU's kernels write those one at a time."""
    return values * (values.detach() * 1e30).clamp(0, 1)


ON_PAIRS: Replacements = {
    arithmetic.settled: _settled,
    layers.rectified: _rectified,
    framing.spread: lambda per_bin: _settled(per_bin).unsqueeze(-2),
    framing.from_parts: Pair,
    framing.rfft: _linear_operator("rfft", torch.fft.rfft, backwards.rfft_adjoint, False, True),
    framing.irfft: _linear_operator("irfft", torch.fft.irfft, backwards.irfft_adjoint, True, False),
    kalman.constrain: _linear_operator(
        "constrain",
        backwards.constrain_in_place,
        backwards.constrain_adjoint,
        True,
        True,
    ),
}


class MarkDetach(TorchFunctionMode):
    """`make_fx` records `detach` as a plain alias, which lets gradients through. Record a marker instead."""

    marker = define_operator("detach_here", torch.clone)

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in (Tensor.detach, torch.detach, Tensor.data.__get__):  # type: ignore[attr-defined]
            return self.marker(args[0])
        return function(*args, **(kwargs or {}))

    @classmethod
    def restore(cls, module: torch.fx.GraphModule) -> None:
        for node in module.graph.find_nodes(op="call_function", target=cls.marker):
            node.target = torch.ops.aten.detach.default
        module.recompile()

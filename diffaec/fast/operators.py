"""What a trace on real pairs needs: the FFTs as operators that the compiler does not look into, and `detach`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from diffaec.dsp import framing, kalman
from diffaec.dsp.replaceable import Replacements
from diffaec.dsp.states import real_parts
from diffaec.fast import backwards
from diffaec.fast.pairs import Pair

# Bins number a power of two plus one, and a masked vector for that last one costs as much as ten whole ones.
OPTIONS: Any = {"cpp.enable_loop_tail_vec": False, "size_asserts": False}

_operators = torch.library.Library("diffaec", "DEF")


def real_leaves(state: Any) -> list[Tensor]:
    return list(real_parts(state).values())


Shape = Callable[[torch.Size], tuple[int, ...]]


def define_operator(name: str, function: Callable[[Tensor], Tensor], shape: Shape = tuple) -> Any:
    """An operator on one tensor, which the compiler calls but does not look into."""
    _operators.define(f"{name}(Tensor x) -> Tensor")
    _operators.impl(name, function, "CompositeExplicitAutograd")
    torch.library.register_fake(f"diffaec::{name}", lambda x: x.new_empty(shape(x.shape)), lib=_operators)
    return getattr(torch.ops.diffaec, name).default


def _linear_operator(name: str, function: Any, adjoint: Any, complex_in: bool, complex_out: bool) -> Any:
    """A linear map between frames and spectra, with its adjoint as its backward.

    Spectra pass as (..., bins, 2). The kernels on either side join and part the pairs, so that takes none of its own.
    """

    def on_reals(label: str, inner: Any, takes: bool, gives: bool) -> Any:
        def call(tensor: Tensor) -> Tensor:
            result = inner(torch.view_as_complex(tensor.contiguous()) if takes else tensor).contiguous()
            return torch.view_as_real(result) if gives else result

        def shape(size: torch.Size) -> tuple[int, ...]:
            if takes == gives:
                return size
            return (*size[:-1], size[-1] // 2 + 1, 2) if gives else (*size[:-2], 2 * (size[-2] - 1))

        return define_operator(label, call, shape)

    forward = on_reals(name, function, complex_in, complex_out)
    backward = on_reals(f"{name}_adjoint", adjoint, complex_out, complex_in)
    torch.library.register_autograd(forward, lambda _, gradient: backward(gradient), lib=_operators)

    def replacement(value: Any) -> Any:
        result = forward(torch.view_as_real(value) if complex_in else value)
        return Pair(*result.unbind(-1)) if complex_out else result

    return replacement


settle = define_operator("settle", torch.clone)
torch.library.register_autograd(settle, lambda _, gradient: gradient, lib=_operators)


def _spread(per_bin: Any) -> Any:
    """Inductor would otherwise work out each bin's value, sines and roots included, anew for every partition.

    On a GPU that costs less than another launch.
    """
    if isinstance(per_bin, Pair):
        return Pair(_spread(per_bin.real), _spread(per_bin.imag))
    return (settle(per_bin.contiguous()) if per_bin.device.type == "cpu" else per_bin).unsqueeze(-2)


ON_PAIRS: Replacements = {
    framing.spread: _spread,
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

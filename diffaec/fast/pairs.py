"""Complex tensors as pairs of real ones.

Neither Inductor nor ONNX computes on complex numbers. Running `step` on pairs, and recording what happens,
gives them a real graph of the one definition.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# Functions and methods that treat both parts alike.
_LINEAR = {
    *("chunk", "clone", "contiguous", "cumsum", "detach", "expand", "flatten", "flip", "gather", "mean", "movedim"),
    *("narrow", "permute", "repeat", "reshape", "roll", "split", "squeeze", "sum", "transpose", "unbind"),
    *("unflatten", "unfold", "unsqueeze", "view", "zeros_like"),
}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "matmul": operator.matmul,
}


def _is_complex(value: Any) -> bool:
    return isinstance(value, Pair | complex) or (isinstance(value, Tensor) and value.is_complex())


def _pair(real: Any, imag: Any) -> Any:
    """Of two tensors, or of the pieces into which two were cut."""
    return tuple(map(Pair, real, imag)) if isinstance(real, tuple) else Pair(real, imag)


def _product(times: Callable[[Any, Any], Tensor], left: Any, right: Any) -> "Pair":
    """`times` is linear in each factor, and at least one of them is complex."""
    if not _is_complex(right):
        return Pair(times(left.real, right), times(left.imag, right))
    if not _is_complex(left):
        return Pair(times(left, right.real), times(left, right.imag))
    return Pair(
        times(left.real, right.real) - times(left.imag, right.imag),
        times(left.real, right.imag) + times(left.imag, right.real),
    )


def _polar(magnitude: Tensor, angle: Tensor) -> "Pair":
    return Pair(magnitude * angle.cos(), magnitude * angle.sin())


def _as_pair(value: Any) -> "Pair":
    """Of a pair, or of a real or complex tensor."""
    return Pair(value.real, value.imag) if _is_complex(value) else Pair(value, torch.zeros_like(value))


class Pair:
    """The part of a complex tensor's interface that the equations and the usual complex masks need."""

    def __init__(self, real: Tensor, imag: Tensor) -> None:
        self.real, self.imag = real, imag

    @property
    def shape(self) -> torch.Size:
        return self.real.shape

    def __add__(self, other: Any) -> "Pair":
        if _is_complex(other):
            return Pair(self.real + other.real, self.imag + other.imag)
        real = self.real + other
        return Pair(real, self.imag.expand_as(real))

    def __sub__(self, other: Any) -> "Pair":
        return Pair(self.real - other.real, self.imag - other.imag) if _is_complex(other) else self + -other

    def __rsub__(self, other: Any) -> "Pair":
        return -self + other

    def __mul__(self, other: Any) -> "Pair":
        return _product(operator.mul, self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __matmul__(self, other: Any) -> "Pair":
        return _product(operator.matmul, self, other)

    def __getitem__(self, index: Any) -> "Pair":
        return Pair(self.real[index], self.imag[index])

    def __neg__(self) -> "Pair":
        return self * -1

    def __truediv__(self, other: Any) -> "Pair":
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> "Pair":
        return self.conj() / (self.real * self.real + self.imag * self.imag) * other

    def abs(self) -> Tensor:
        square = self.real * self.real + self.imag * self.imag
        return torch.where(square > 0, square, 1).sqrt() * (square > 0)  # with torch's gradient of 0 at 0

    __abs__ = abs

    def angle(self) -> Tensor:
        return torch.atan2(self.imag, torch.where((self.real == 0) & (self.imag == 0), 1, self.real))  # likewise

    def exp(self) -> "Pair":
        return _polar(self.real.exp(), self.imag)

    def conj(self) -> "Pair":
        return Pair(self.real, -self.imag)

    def __getattr__(self, name: str) -> Any:
        if name in ("ndim", "device", "dim", "size"):
            return getattr(self.real, name)
        if name in _LINEAR:
            return lambda *args, **kwargs: self.__torch_function__(getattr(Tensor, name), (), (self, *args), kwargs)
        raise AttributeError(f"{name} of a complex tensor cannot be compiled or exported; use its .real and .imag")

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = function.__name__, kwargs or {}
        if name in _LINEAR or (name == "pad" and not kwargs.get("value")):
            return _pair(*(function(part, *args[1:], **kwargs) for part in (args[0].real, args[0].imag)))
        if name in _ARITHMETIC and not kwargs:
            return _ARITHMETIC[name](_as_pair(args[0]), args[1])
        if name in ("abs", "angle", "conj", "exp"):
            return getattr(args[0], name)()
        if name in ("real", "imag"):
            return getattr(args[0], name)
        if name in ("cat", "stack"):
            parts = [_as_pair(part) for part in args[0]]
            return Pair(
                *(function([getattr(z, half) for z in parts], *args[1:], **kwargs) for half in ("real", "imag"))
            )
        if name == "einsum" and len(args) == 3:
            return _product(partial(function, args[0]), *args[1:])
        if name == "view_as_real":
            return torch.stack([args[0].real, args[0].imag], -1)
        raise TypeError(f"{name} of a complex tensor cannot be compiled or exported; use its .real and .imag")


class AsPairs(TorchFunctionMode):
    """Whatever makes a complex tensor of real ones makes a `Pair`."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is torch.complex and not kwargs:
            return Pair(*torch.broadcast_tensors(*args))
        if function is torch.polar and not kwargs:
            return _polar(*args)
        if function is torch.view_as_complex:
            return Pair(*args[0].unbind(-1))
        if function in (Tensor.mul, Tensor.__mul__, Tensor.__rmul__) and isinstance(args[1], complex):
            return _product(operator.mul, *args)
        return function(*args, **(kwargs or {}))

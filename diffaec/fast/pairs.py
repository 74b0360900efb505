"""Complex tensors as pairs of real ones.

Neither Inductor nor ONNX computes on complex numbers. Running `step` on pairs, and recording what happens,
gives them a real graph of the one definition.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# Methods that treat both parts alike.
_LINEAR = {
    "clone",
    "detach",
    "flatten",
    "mean",
    "permute",
    "reshape",
    "squeeze",
    "sum",
    "transpose",
    "unflatten",
    "unsqueeze",
    "view",
}


class Pair:
    """The part of a complex tensor's interface that the equations use."""

    def __init__(self, real: Tensor, imag: Tensor) -> None:
        self.real, self.imag = real, imag

    def _each(self, function: Callable[[Tensor], Tensor]) -> "Pair":
        return Pair(function(self.real), function(self.imag))

    @property
    def shape(self) -> torch.Size:
        return self.real.shape

    def __add__(self, other: "Pair") -> "Pair":
        return Pair(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Pair") -> "Pair":
        return Pair(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Any) -> "Pair":
        if not isinstance(other, Pair):
            return self._each(lambda part: part * other)
        return Pair(self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real)

    __rmul__ = __mul__

    def __getitem__(self, index: Any) -> "Pair":
        return self._each(lambda part: part[index])

    def __neg__(self) -> "Pair":
        return self * -1

    def __truediv__(self, other: Any) -> "Pair":
        return (
            self * other.conj() * (1 / (other * other.conj()).real) if isinstance(other, Pair) else self * (1 / other)
        )

    def abs(self) -> Tensor:
        square = self.real * self.real + self.imag * self.imag
        return torch.where(square > 0, square, 1).sqrt() * (square > 0)  # with torch's gradient of 0 at 0

    __abs__ = abs

    def angle(self) -> Tensor:
        return torch.atan2(self.imag, self.real)

    def __getattr__(self, name: str) -> Any:
        if name in ("ndim", "device", "dim", "size"):
            return getattr(self.real, name)
        if name in _LINEAR:
            return lambda *args, **kwargs: self._each(lambda part: getattr(part, name)(*args, **kwargs))
        raise AttributeError(f"{name} of a complex tensor cannot be compiled or exported; use its .real and .imag")

    def conj(self) -> "Pair":
        return Pair(self.real, -self.imag)

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = function.__name__, kwargs or {}
        if function in (torch.cat, torch.stack):
            parts, *rest = args
            return Pair(*(function([getattr(z, half) for z in parts], *rest, **kwargs) for half in ("real", "imag")))
        if function is torch.view_as_real:
            return torch.stack([args[0].real, args[0].imag], -1)
        if name in ("real", "imag"):
            return getattr(args[0], name)
        if name in ("abs", "angle", "conj", *_LINEAR):
            return getattr(args[0], name)(*args[1:], **kwargs)
        if function in (Tensor.mul, Tensor.__mul__):
            return args[1] * args[0]
        raise TypeError(f"{function.__name__} of a complex tensor cannot be compiled or exported")

"""Modules with tensors that follow from their config, such as windows."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn


@contextmanager
def _in_full_precision() -> Iterator[None]:
    """A framework may build its modules with a default dtype of 16 bits, or on the meta device."""
    default = torch.get_default_dtype()
    if default.itemsize < 4:
        torch.set_default_dtype(torch.float32)
    try:
        with torch.device("cpu"), torch.inference_mode(False):
            yield
    finally:
        if default.itemsize < 4:
            torch.set_default_dtype(default)


class WithConstants(nn.Module):
    """Each of `constants()` is an attribute, on the module's device and in float32 at least.

    They are no buffers: no state_dict would hold them, so a cast, `to_empty` or a framework that fills buffers by
    itself would spoil them for good. One buffer, whose value means nothing, shows where they are wanted.
    """

    place: Tensor

    def constants(self) -> dict[str, Tensor]:
        return {}

    def make_constants(self) -> None:
        with _in_full_precision():
            self._constants = {name: value.float() for name, value in self.constants().items()}
        self._placed: dict[Any, Tensor] = {}
        self.register_buffer("place", torch.zeros(1, dtype=torch.float32), persistent=False)

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dict__.get("_constants", ()):
            return super().__getattr__(name)
        key = name, self.place.device, torch.promote_types(self.place.dtype, torch.float32)
        if key in self._placed:
            return self._placed[key]
        with torch.inference_mode(False):
            value = self._constants[name].to(*key[1:])
        if type(value) is Tensor:  # and not a tracer's stand-in
            self._placed[key] = value
        return value


def follow_weights(model: nn.Module, *_: object) -> None:
    """For a model built on the meta device and then given real weights, which leaves other tensors there."""
    for weight in list(model.parameters())[:1]:
        for module in model.modules():
            if isinstance(module, WithConstants) and hasattr(module, "place") and module.place.is_meta:
                module.place = weight.new_zeros(1)

"""Modules with buffers that follow from their config, such as windows."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn


class WithConstants(nn.Module):
    """No state_dict holds such buffers, so a cast or `to_empty` would spoil them for good. They are made anew."""

    def constants(self) -> dict[str, Tensor]:
        return {}

    def make_constants(self, device: torch.device | None = None, dtype: torch.dtype = torch.float32) -> None:
        device, dtype = device or torch.get_default_device(), torch.promote_types(dtype, torch.float32)
        with torch.device("cpu"):
            values = self.constants()
        for name, value in values.items():
            self.register_buffer(name, value.to(device, dtype), persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        before = {name: getattr(self, name) for name in list(self._non_persistent_buffers_set)[:1]}
        super()._apply(fn, recurse)
        for name, constant in before.items():
            if getattr(self, name) is not constant:  # else all stay: a compiled step holds these very tensors
                self.make_constants(getattr(self, name).device, getattr(self, name).dtype)
        return self


def fill_constants(model: nn.Module, *_: object) -> None:
    """After `load_state_dict(assign=True)` into a model on the meta device, where its constants would stay."""
    for weight in list(model.parameters())[:1]:
        for module in model.modules():
            if isinstance(module, WithConstants) and any(buffer.is_meta for buffer in module.buffers(recurse=False)):
                module.make_constants(weight.device, weight.dtype)

"""What a step really does, so that a graph is reused only for a step that does just what it was traced from.

A step is any Python. It may read an attribute, a global or a closure, and a trace holds their values for good.
So one block of every run is computed by the step itself, and each call that it makes of torch is noted.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from diffaec.dsp.states import leaves

# Through these, Python learns a tensor's values, or is called back with them.
_ESCAPES = {"item", "tolist", "numpy", "register_hook", "__array__", "__bool__", "__float__", "__index__", "__int__"}


@dataclass(frozen=True)
class Program:
    """Two are equal if they make the same calls, with the same numbers, on the same weights."""

    calls: tuple[Any, ...]
    obstacle: str | None  # why no graph can stand in for it
    held: list[Tensor] = field(compare=False)  # the tensors that `calls` names by their id, which must not be reused


class _Watch(TorchFunctionMode):
    def __init__(self, inputs: list[Tensor]) -> None:
        super().__init__()
        self.calls: list[Any] = []
        self.held: list[Tensor] = []
        self.obstacle: str | None = None
        self._made = list(inputs)  # kept alive, since they are known by their id
        self._names: dict[int, Any] = {id(tensor): place for place, tensor in enumerate(inputs)}
        self._with_gradients = torch.is_grad_enabled()

    def describe(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            if id(value) not in self._names:
                self.held.append(value)
                self._names[id(value)] = id(value), value.shape, value.dtype, value.device, value.requires_grad
            return self._names[id(value)]
        if isinstance(value, dict):
            return self.describe(list(value.items()))
        if isinstance(value, tuple | list):
            return tuple(map(self.describe, value))
        return value.tobytes() if isinstance(value, np.ndarray) else repr(value)

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        if function.__name__ in _ESCAPES:
            self.obstacle = f"it calls {function.__name__} of a tensor"
        made = [each for each in (result if isinstance(result, tuple | list) else [result]) if isinstance(each, Tensor)]
        if made or function.__name__ != "__get__":  # a shape or a device that is read shows in what follows
            self.calls.append((function, self.describe((args, kwargs))))
        for tensor in made:
            if torch.is_grad_enabled() != self._with_gradients:
                self.obstacle = "it uses torch.no_grad or an autograd.Function, which a trace loses; use detach"
            self.calls.append(tensor.dtype)  # for autocast
            self._names[id(tensor)] = len(self._made)
            self._made.append(tensor)
        return result


def _attributes(modules: Iterable[nn.Module]) -> dict[str, list[Any]]:
    """What each attribute holds, to the depth of one container."""
    found = {}
    for number, module in enumerate(modules):
        for name, value in vars(module).items():
            if name != "_placed":  # constants, on their way to the device
                inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
                found[f"{name} {number}"] = [value, *inner]
    return found


def watched(step: Callable[..., Any], inputs: tuple[Any, ...], modules: list[nn.Module]) -> tuple[Any, Program]:
    """`step(*inputs)`, and what it did. `modules` are those that it must leave as they are."""
    before = _attributes(modules)
    with _Watch(leaves(inputs)) as watch:
        results = step(*inputs)
    for name, values in _attributes(modules).items():
        if list(map(id, values)) != list(map(id, before.get(name, ()))):
            watch.obstacle = f"it changes the attribute {name.split()[0]}; keep that in the state"
    calls = *watch.calls, watch.describe(results)
    return results, Program(calls, watch.obstacle, watch.held)

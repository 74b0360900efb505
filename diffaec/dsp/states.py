"""Operations on states: nested tuples, lists and dicts of tensors whose leading dimensions are the batch."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

State = TypeVar("State")


def map_state(function: Callable[..., Any], state: State, *others: Any, stop_at: type = Tensor) -> State:
    """Apply `function` to each leaf of `state` and the matching leaves of `others`."""
    if state is None:
        return state
    if isinstance(state, dict):
        return type(state)(
            {
                key: map_state(function, part, *(other[key] for other in others), stop_at=stop_at)
                for key, part in state.items()
            }
        )
    if isinstance(state, stop_at) or not isinstance(state, tuple | list):
        return function(state, *others)
    parts = [map_state(function, *group, stop_at=stop_at) for group in zip(state, *others, strict=True)]
    return type(state)(*parts) if hasattr(state, "_fields") else type(state)(parts)


def named_leaves(state: Any, prefix: str = "") -> dict[str, Any]:
    """The leaves in order, under dotted names such as `filter.weights`."""
    if state is None:
        return {}
    if not isinstance(state, tuple | list | dict):
        return {prefix: state}
    found: dict[str, Any] = {}
    fields = getattr(state, "_fields", range(len(state)))
    for field, part in state.items() if isinstance(state, dict) else zip(fields, state, strict=True):
        name = f"{prefix}.{field}" if prefix else str(field)
        found |= named_leaves(part, name)
    return found


def leaves(state: Any) -> list[Any]:
    return list(named_leaves(state).values())


def rebuild(template: State, values: Iterable[Any]) -> State:
    """The inverse of `leaves`."""
    remaining = iter(values)
    return map_state(lambda _: next(remaining), template)


def detach(state: State) -> State:
    """The same state, cut from the graph that made it, as truncated backpropagation needs."""
    return map_state(lambda leaf: leaf.detach(), state)


def replace_rows(state: State, other: State, rows: Tensor) -> State:
    """Take `other` for the calls where `rows` (...,), boolean, is true."""

    def choose(old: Tensor, new: Tensor) -> Tensor:
        return torch.where(rows.reshape(rows.shape + (1,) * (old.ndim - rows.ndim)), new, old)

    return map_state(choose, state, other)


def _is_complex(leaf: Any) -> bool:
    return not isinstance(leaf, Tensor) or leaf.is_complex()  # the other kind of leaf is a `Pair`


def real_parts(state: Any, prefix: str = "") -> dict[str, Tensor]:
    """The leaves by name, each complex one as `name.real` and `name.imag`: the form that files hold."""
    found: dict[str, Tensor] = {}
    for name, leaf in named_leaves(state, prefix).items():
        found |= {f"{name}.real": leaf.real, f"{name}.imag": leaf.imag} if _is_complex(leaf) else {name: leaf}
    return found


def from_real_parts(template: State, values: Iterable[Tensor], combine: Callable[..., Any] = torch.complex) -> State:
    """The inverse of `real_parts`."""
    remaining = iter(values)
    return map_state(
        lambda leaf: combine(next(remaining), next(remaining)) if _is_complex(leaf) else next(remaining),
        template,
    )


def from_arrays(template: State, arrays: Mapping[str, np.ndarray]) -> State:
    """A state like `template` and on its device, of copies of the arrays that bear the names of its real parts."""
    parts = real_parts(template).items()
    return from_real_parts(template, (torch.tensor(arrays[name], device=part.device) for name, part in parts))


def to_arrays(tensors: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    """Copies on the host. NumPy has no bfloat16, so that widens to float32."""
    wide = {name: tensor.float() if tensor.dtype == torch.bfloat16 else tensor for name, tensor in tensors.items()}
    return {name: tensor.numpy(force=True).copy() for name, tensor in wide.items()}


def to_tensors(arrays: Mapping[str, np.ndarray]) -> dict[str, Tensor]:
    return {name: torch.from_numpy(array) for name, array in arrays.items()}


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}

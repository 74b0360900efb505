"""Short digests of weights, files and code, for a run's record."""

import functools
import hashlib
import types
import uuid
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from diffaec.dsp import states
from diffaec.models.canceller import Canceller
from diffaec.models.own_parts import SWITCHES
from diffaec.storage.tensor_file import checksum

DEEPEST = 8  # levels of objects within objects
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...), PurePath, torch.dtype)
_OF_EVERY_MODULE = set(vars(nn.Module()))
_LIBRARIES = ("diffaec", "torch", "numpy", "builtins")  # their functions and classes are known by name


def of_weights(weights: Mapping[str, Tensor]) -> str:
    """In float32, so that a model and its file have the same."""
    return checksum(states.to_arrays({name: w.float() if w.is_floating_point() else w for name, w in weights.items()}))


def of_file(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def of_part_of_file(path: Path) -> str:
    """Its size and its middle: a corpus is too large to be read whole at each start."""
    with open(path, "rb") as file:
        file.seek((size := path.stat().st_size) // 2)
        return f"{size} {zlib.crc32(file.read(4096)):08x}"


def _name(thing: Any) -> str:
    return f"{getattr(thing, '__module__', '')}.{getattr(thing, '__qualname__', '')}"


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _contents(thing: Any, with_tensors: bool) -> tuple[str, list[Any]] | None:
    """A word for the thing itself, and what it holds; or None if there is no way to look inside it."""
    if isinstance(thing, (*_PLAIN, np.generic)):
        return repr(thing), []
    if isinstance(thing, Tensor | np.ndarray):
        values = states.to_arrays({"": thing}) if isinstance(thing, Tensor) else {"": thing}
        return f"{tuple(thing.shape)} {checksum(values) if with_tensors else ''}", []
    if isinstance(thing, tuple | list | dict | set | frozenset):
        items = thing.items() if isinstance(thing, dict) else thing
        return "items", list(items) if isinstance(thing, tuple | list | dict) else sorted(items, key=repr)
    if isinstance(thing, types.CodeType):
        return thing.co_code.hex(), [thing.co_consts, thing.co_names]
    if isinstance(thing, types.ModuleType | torch.device):
        return getattr(thing, "__name__", "device"), []
    if isinstance(thing, functools.partial):
        return "partial", [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.MethodType):
        return "method", [thing.__func__, thing.__self__]
    if isinstance(thing, type | types.FunctionType | types.BuiltinFunctionType):
        if _name(thing).partition(".")[0] in _LIBRARIES or isinstance(thing, types.BuiltinFunctionType):
            return _name(thing), []
        if isinstance(thing, type):
            return thing.__qualname__, [
                getattr(thing, name, None) for name in ("forward", "step", "__call__") if name in vars(thing)
            ]
        used = [thing.__globals__[name] for name in _names_in(thing.__code__) if name in thing.__globals__]
        held = [cell.cell_contents for cell in thing.__closure__ or () if cell != types.CellType()]
        return "function", [thing.__code__, thing.__defaults__, thing.__kwdefaults__, held, used]
    if isinstance(thing, nn.Module):
        ignored = _OF_EVERY_MODULE.union(SWITCHES if isinstance(thing, Canceller) else ())
        settings = {name: value for name, value in vars(thing).items() if name not in ignored and name[0] != "_"}
        tensors = [*thing.parameters(recurse=False), *thing.buffers(recurse=False)]
        return "module", [type(thing), settings, tensors, dict(thing.named_children())]
    if hasattr(thing, "__dict__"):
        return "object", [type(thing), {name: value for name, value in vars(thing).items() if name[0] != "_"}]
    return None


def of_code(thing: Any, with_tensors: bool = True) -> str:
    """Of a function or an object: its code, and the values that it holds or names.

    What cannot be looked into gets a new digest each time, so that it is never taken for the same.
    """
    digest, seen, pending = hashlib.sha256(), dict[int, Any](), [(thing, 0)]
    while pending:
        part, depth = pending.pop()
        if id(part) in seen and not isinstance(part, (*_PLAIN, tuple)):
            continue
        seen[id(part)] = part  # held, so that its id is not used again
        word, inside = _contents(part, with_tensors) or (uuid.uuid4().hex, [])
        digest.update(f"{word} {len(inside)};".encode(errors="backslashreplace"))
        depth += word in ("function", "object")
        if depth <= DEEPEST:
            pending += [(each, depth) for each in inside]
    return digest.hexdigest()[:16]

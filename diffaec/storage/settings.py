"""Checks shared by the dataclasses that are read from files: model configs and training recipes."""

import dataclasses
import difflib
import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

Settings = TypeVar("Settings")


def bounded(default: Any, low: float, high: float = math.inf) -> Any:
    """A numeric field from `low` to `high`, both included."""
    return dataclasses.field(default=default, metadata={"range": (low, high)})


def one_of(*choices: str) -> Any:
    """A field that is one of `choices`, by default the first."""
    return dataclasses.field(default=choices[0], metadata={"choices": choices})


def check_fields(settings: Any) -> None:
    """Raise ValueError for the first field of the wrong type or outside its bounds."""
    kinds: dict[Any, tuple[type, ...]] = {int: (int,), float: (int, float), bool: (bool,), str: (str,)}
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        allowed = kinds.get(field.type)
        if allowed and (not isinstance(value, allowed) or isinstance(value, bool) != (field.type is bool)):
            raise ValueError(f"{field.name} must be of type {allowed[-1].__name__}, got {value!r}")
        if "range" in field.metadata:
            low, high = field.metadata["range"]
            if not (low <= value <= high and math.isfinite(value)):
                span = f"at least {low}" if high == math.inf else f"from {low} to {high}"
                raise ValueError(f"{field.name} must be {span}, got {value!r}")
        if value not in field.metadata.get("choices", [value]):
            raise ValueError(f"{field.name} must be one of {', '.join(field.metadata['choices'])}, got {value!r}")


def check_keys(given: Iterable[str], known: Iterable[str], prefix: str = "") -> None:
    names = list(known)
    for key in given:
        if key not in names:
            close = difflib.get_close_matches(key, names, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"known keys: {', '.join(names)}"
            raise ValueError(f"unknown key {prefix + key!r}; {hint}")


def from_mapping(kind: type[Settings], values: Mapping[str, Any], prefix: str = "") -> Settings:
    """Build a dataclass, naming any key that it does not have."""
    check_keys(values, (field.name for field in dataclasses.fields(kind)), prefix)  # type: ignore[arg-type]
    return kind(**values)

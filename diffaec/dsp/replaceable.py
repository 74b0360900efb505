"""A seam through which a fast path stands in for a plain function, in one thread and for one call."""

import functools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Replacements = Mapping[Callable[..., Any], Callable[..., Any]]

_active: ContextVar[Replacements | None] = ContextVar("replacements", default=None)


def replaceable(definition: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a function whose body is the definition, and which `replacing` may compute another way."""

    @functools.wraps(definition)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        replacements = _active.get()
        chosen = replacements.get(call, definition) if replacements else definition
        return chosen(*args, **kwargs)

    return call


@contextmanager
def replacing(replacements: Replacements, as_fallback: bool = False) -> Iterator[None]:
    """With `as_fallback`, any that are in force already stay so, and these are not used."""
    token = _active.set(as_fallback and _active.get() or replacements)
    try:
        yield
    finally:
        _active.reset(token)

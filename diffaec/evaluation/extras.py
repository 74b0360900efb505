"""Packages that only some measures and peers need."""

from importlib import import_module
from typing import Any

EXTRAS = {"pesq": "score", "pystoi": "score", "speechmos.aecmos": "score", "livekit.rtc": "peers"}


def optional(module: str, purpose: str) -> Any:
    """The module, or an ImportError that says how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        command = f'pip install ".[{EXTRAS[module]}]"'
        raise ImportError(f"{purpose} needs {error.name or module}: run {command} in diffaec's clone") from error

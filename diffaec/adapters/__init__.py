"""Streams for voice frameworks: `diffaec.adapters.pipecat` and `diffaec.adapters.livekit`.

Each imports its framework when it is first used. None needs torch.
"""

from importlib import import_module
from types import ModuleType

__all__ = ["livekit", "pipecat"]


def __getattr__(name: str) -> ModuleType:
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

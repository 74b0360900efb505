"""Packages that only some measures, peers and examples need. Each is imported on first use."""

from importlib import import_module
from typing import Any

EXTRAS = {
    "pesq": "score",
    "pystoi": "score",
    "speechmos.aecmos": "score",
    "livekit.rtc": "peers",
    "torchaudio": "torchaudio",
}


def optional(module: str, purpose: str = "this") -> Any:
    """The module, or an ImportError that says how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        command = (
            f'pip install ".[{EXTRAS[module]}]" in diffaec\'s clone' if module in EXTRAS else f"pip install {module}"
        )
        raise ImportError(f"{purpose} needs {error.name or module}: run {command}") from error
    except OSError as error:
        advice = ", and must come from the same index as torch, CPU or CUDA" * (module == "torchaudio")
        raise ImportError(f"{module} is installed, but its library does not load{advice}: {error}") from error

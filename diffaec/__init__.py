"""A differentiable acoustic echo canceller.

Names are imported on first use, so that `diffaec.runtime` and the command line's help need no torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from diffaec.cascade import Cascade
    from diffaec.config import DeviceConfig, PaperConfig
    from diffaec.dsp.control import Controls
    from diffaec.dsp.states import detach
    from diffaec.errors import FileError
    from diffaec.models.canceller import Canceller, Details, Output
    from diffaec.models.device_canceller import DeviceCanceller
    from diffaec.models.filter_layer import KalmanFilter, NlmsFilter
    from diffaec.models.model_file import load
    from diffaec.models.own_networks import check_network, with_network
    from diffaec.models.paper_canceller import PaperCanceller
    from diffaec.networks.interface import Decision
    from diffaec.networks.observation import Observation
    from diffaec.recordings import cancel

__version__ = "0.3.0"
__all__ = [
    "Canceller",
    "Cascade",
    "Controls",
    "Decision",
    "Details",
    "DeviceCanceller",
    "DeviceConfig",
    "FileError",
    "KalmanFilter",
    "NlmsFilter",
    "Observation",
    "Output",
    "PaperCanceller",
    "PaperConfig",
    "cancel",
    "check_network",
    "detach",
    "load",
    "with_network",
]

_MODULES = ("adapters", "evaluation", "export", "losses", "metrics", "recordings", "runtime", "scenes", "training")
_HOMES = {
    "Canceller": "models.canceller",
    "Cascade": "cascade",
    "Controls": "dsp.control",
    "Decision": "networks.interface",
    "DeviceCanceller": "models.device_canceller",
    "DeviceConfig": "config",
    "FileError": "errors",
    "KalmanFilter": "models.filter_layer",
    "NlmsFilter": "models.filter_layer",
    "Observation": "networks.observation",
    "Details": "models.canceller",
    "Output": "models.canceller",
    "PaperCanceller": "models.paper_canceller",
    "PaperConfig": "config",
    "cancel": "recordings",
    "check_network": "models.own_networks",
    "detach": "dsp.states",
    "load": "models.model_file",
    "with_network": "models.own_networks",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"diffaec.{_HOMES[name]}"), name)
    if name in _MODULES:
        return import_module(f"diffaec.{name}")
    raise AttributeError(f"module 'diffaec' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]

"""All that the fast paths know of a model."""

from collections.abc import Iterator
from typing import Any, Protocol

from torch import Tensor, nn


class Recurrence(Protocol):
    """A module with a pure `step`, and the switches of `Canceller`."""

    config: Any
    comfort_noise: bool
    noise_reduction_db: float | None
    detach_filter: bool
    recompute_blocks: int
    fuse: bool | None

    def step(self, mic: Tensor, far: Tensor, state: Any, oracle: Tensor | None = None) -> tuple[Any, Any]: ...

    def details(self, state: Any) -> tuple[Tensor, ...]: ...

    def parameters(self) -> Iterator[nn.Parameter]: ...

    def buffers(self) -> Iterator[Tensor]: ...

    def modules(self) -> Iterator[nn.Module]: ...

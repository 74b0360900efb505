"""The protocol of the device canceller's optional parts.

A part names the config field that turns it on, and says how its state begins. Its stages are plain functions,
which take that state first:

    GAIN = Part("gain", lambda config, zero: zero.unsqueeze(-1))

    @GAIN.stage
    def amplify(state, signal, more): ...  # returns the signal and the next state

`step` calls `signal = parts.apply(amplify, signal, more)`. While the part is off, the signal passes unchanged.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor

from diffaec.dsp import states

Function = TypeVar("Function", bound=Callable[..., Any])
Signal = TypeVar("Signal")

_PARTS: dict[str, "Part"] = {}  # by their slots
_OWNERS: dict[Callable[..., Any], "Part"] = {}


@dataclass
class Part:
    """Args:
    switch: the config's field or property that turns it on.
    initial_state: of the config and of zeros with the batch shape. A part that remembers nothing has none.
    slot: the state's dotted name. Only the parts of earlier releases need one, to keep their stored names.
    """

    switch: str
    initial_state: Callable[[Any, Tensor], Any] | None = None
    slot: str = ""

    def __post_init__(self) -> None:
        self.slot = self.slot or f"parts.{self.switch}"
        _PARTS[self.slot] = self

    def is_on(self, config: Any) -> bool:
        return bool(getattr(config, self.switch, False))

    def stage(self, function: Function) -> Function:
        _OWNERS[function] = self
        return function


def with_initial_parts(state: states.State, config: Any, zero: Tensor) -> states.State:
    """`state`, with the first state of each part that is on."""
    for slot, part in sorted(_PARTS.items()):
        if part.initial_state and part.is_on(config):
            state = states.replaced(state, slot, part.initial_state(config, zero))
    return state


class Parts:
    """The parts during one step. It hands each stage its part's state, and collects the next."""

    def __init__(self, config: Any, state: Any) -> None:
        self._config, self._before = config, state
        self._after: dict[str, Any] = {}

    def _state_of(self, part: Part) -> Any:
        if part.initial_state is None:
            return None
        return self._after[part.slot] if part.slot in self._after else states.at(self._before, part.slot)

    def apply(self, stage: Callable[..., tuple[Signal, Any]], signal: Signal, *more: Any) -> Signal:
        """Pass `signal` through a stage."""
        part = _OWNERS[stage]
        if part.is_on(self._config):
            signal, self._after[part.slot] = stage(self._state_of(part), signal, *more)
        return signal

    def update(self, stage: Callable[..., Any], *evidence: Any) -> None:
        """Run a stage that only learns, and so returns its state alone."""
        part = _OWNERS[stage]
        if part.is_on(self._config):
            self._after[part.slot] = stage(self._state_of(part), *evidence)

    def stored_in(self, state: states.State) -> states.State:
        for slot, value in self._after.items():
            state = state if value is None else states.replaced(state, slot, value)
        return state

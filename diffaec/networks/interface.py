"""All that the device canceller knows of a network.

A network is a module with two methods: `initial_state(zero)`, and `forward(observation, state)`, which returns a
`Decision` and the next state. It may also have `run`, which does the same for many blocks at once: each of the
observation's tensors and of the decision's then has the blocks as its first dimension.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from diffaec.dsp import states
from diffaec.dsp.ceiling import FRAME_HEADROOM, ceiling
from diffaec.dsp.control import Controls
from diffaec.dsp.framing import power
from diffaec.networks.observation import Observation


class Decision(NamedTuple):
    """What a device canceller's network returns for one block.

    Attributes:
        mask: (..., bins), from 0 to 1. It also steers the filter.
        spectrum: (..., bins), complex; what the mask is applied to. By default the error.
        controls: factors on the filter's noise estimates. By default all are 1.
    """

    mask: Tensor
    spectrum: Tensor | None = None
    controls: Controls | None = None


def completed(decision: Decision, seen: Observation) -> tuple[Tensor, Tensor, Controls]:
    """Its fields with their defaults, and a mask under which the result is not much louder than the microphone."""
    if not isinstance(decision, Decision):
        raise TypeError(
            f"expected a network to return a diffaec.Decision and its state, got {type(decision).__name__}; "
            "give a network that returns only a mask as `postfilter=`"
        )
    if decision.mask.shape != seen.error.shape:
        raise ValueError(f"expected a mask of shape {tuple(seen.error.shape)}, got {tuple(decision.mask.shape)}")
    mask, spectrum = decision.mask.to(seen.kept.dtype), seen.error if decision.spectrum is None else decision.spectrum
    mask = mask * ceiling(mask * mask * power(spectrum), power(seen.mic), FRAME_HEADROOM)
    return mask, spectrum, decision.controls or Controls.neutral(mask)


class MaskOnly:
    """A network made of a postfilter like the paper's, which sees two spectra and returns a mask."""

    def __init__(self, postfilter: nn.Module) -> None:
        self._postfilter = postfilter

    def __call__(self, seen: Observation, state: Any) -> tuple[Decision, Any]:
        mask, state = self._postfilter(seen.error, seen.far, state)
        return Decision(mask), state


def run_network(network: Any, seen: Observation, state: Any) -> tuple[Decision, Any]:
    """Over the blocks (blocks, ...) of `seen`: at once if the network can, and else one by one."""
    if hasattr(network, "run"):
        return network.run(seen, state)
    decisions = []
    for block in range(seen.kept.shape[0]):
        decision, state = network(states.map_state(lambda feature, at=block: feature[at], seen), state)
        decisions.append(decision)
    return states.map_state(lambda *blocks: torch.stack(blocks), *decisions), state

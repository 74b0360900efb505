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
from diffaec.dsp.framing import SILENCE, power
from diffaec.networks.observation import Observation


class Masked(NamedTuple):
    """A result in one frame: a `mask` (..., bins) from 0 to 1, on a complex `spectrum` (..., bins)."""

    mask: Tensor
    spectrum: Tensor


class Decision(NamedTuple):
    """What a device canceller's network returns for one block.

    Attributes:
        mask: (..., bins), from 0 to 1. It gives the speech, and steers the filter unless there is an `echo_only`.
        spectrum: (..., bins), complex; what the mask is applied to. By default the error.
        controls: factors on the filter's noise estimates. By default all are 1.
        echo_only: a second mask and spectrum, which give all but the echo. That mask steers the filter. To let users
            choose between the two results, give the network the attribute `two_results = True`.
        speech_probability: (..., 1); that the near end talks. By default the share of the power that the mask keeps.
    """

    mask: Tensor
    spectrum: Tensor | None = None
    controls: Controls | None = None
    echo_only: tuple[Tensor, Tensor] | None = None
    speech_probability: Tensor | None = None


class Results(NamedTuple):
    """A `Decision` with nothing left out."""

    speech: Masked
    echo_only: Masked
    controls: Controls
    speech_probability: Tensor


def _within_ceiling(mask: Tensor, spectrum: Tensor, seen: Observation) -> Masked:
    if mask.shape != seen.error.shape:
        raise ValueError(f"expected a mask of shape {tuple(seen.error.shape)}, got {tuple(mask.shape)}")
    mask = mask.to(seen.kept.dtype)
    return Masked(mask * ceiling(mask * mask * power(spectrum), power(seen.mic), FRAME_HEADROOM), spectrum)


def completed(decision: Decision, seen: Observation) -> Results:
    """Fill in the defaults. Neither result is much louder than the microphone."""
    if not isinstance(decision, Decision):
        raise TypeError(
            f"expected a network to return a diffaec.Decision and its state, got {type(decision).__name__}; "
            "give a network that returns only a mask as `postfilter=`"
        )
    speech = _within_ceiling(decision.mask, seen.error if decision.spectrum is None else decision.spectrum, seen)
    echo_only = speech if decision.echo_only is None else _within_ceiling(*decision.echo_only, seen)
    if (probability := decision.speech_probability) is None:
        whole = power(speech.spectrum)
        probability = (speech.mask * speech.mask * whole).sum(-1, keepdim=True) / (
            whole.sum(-1, keepdim=True) + SILENCE
        )
    return Results(speech, echo_only, decision.controls or Controls.neutral(speech.mask), probability)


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

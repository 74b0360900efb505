"""Allowances for cancellers with a user's own parts."""

import copy
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from diffaec.dsp import states
from diffaec.models.canceller import Canceller

Model = TypeVar("Model", bound=nn.Module)


def copy_of(model: Model) -> Model:
    """A deep copy, also of pruned layers, which hold a weight that is part of a graph."""
    held = (value for module in model.modules() for value in vars(module).values() if isinstance(value, Tensor))
    return copy.deepcopy(model, {id(value): value.detach().clone() for value in held if not value.is_leaf})


@torch.no_grad()
def whole_initial_state(aec: Canceller, calls: int) -> Any:
    """`aec.initial_state`, with a tensor wherever a later state has one, so that single calls can be reset in it.

    Zeros stand in for a first state of None, if they give the same result.
    """
    first = aec.initial_state((calls,))
    if not aec.has_own_parts:
        return first
    mic = (0.7 * torch.arange(calls * aec.config.block).to(aec.stft.window)).sin().view(calls, -1)

    def probe(state: Any) -> Any:
        with torch.random.fork_rng([mic.device] if mic.is_cuda else []):
            return aec.step(mic, mic.flip(-1), state)

    out, later = probe(first)
    known, wanted = states.named_leaves(first), states.named_leaves(later)
    whole = states.rebuild(
        later, (known[name] if name in known else torch.zeros_like(leaf) for name, leaf in wanted.items())
    )
    if all(leaf.shape[:1] == (calls,) for leaf in wanted.values()) and (
        len(known) == len(wanted) or torch.allclose(probe(whole)[0].mask, out.mask)
    ):
        return whole
    raise ValueError(
        "for training, streams and export, `initial_state(zero)` of your own part must give the tensors that its "
        "later states have, each led by the batch shape of `zero`"
    )

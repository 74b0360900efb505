"""Allowances for cancellers with a user's own parts."""

import copy
import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from diffaec.config import SAMPLE_RATE
from diffaec.dsp import states
from diffaec.models.canceller import Canceller

PROBE_BLOCKS = 60
SWITCHES = ("comfort_noise", "detach_filter", "fuse", "recompute_blocks")  # of a canceller; the trainer sets them

Model = TypeVar("Model", bound=nn.Module)


def copy_of(model: Model, shared: Iterable[Tensor] = ()) -> Model:
    """A deep copy but for the `shared` tensors; also of pruned layers, which hold a weight that is part of a graph."""
    held = (value for module in model.modules() for value in vars(module).values() if isinstance(value, Tensor))
    copies = {id(value): value.detach().clone() for value in held if not value.is_leaf}
    return copy.deepcopy(model, copies | {id(tensor): tensor for tensor in shared})


def for_inference(model: Model) -> Model:
    """A copy in eval mode that shares the weights. Running it leaves the user's mode, buffers and attributes alone."""
    return copy_of(model, model.parameters()).eval()


def cancellers_in(model: nn.Module) -> list[Canceller]:
    return [part for part in model.modules() if isinstance(part, Canceller)]


def run_pipeline(model: nn.Module, mic: Tensor, far: Tensor, **options: Any) -> Tensor:
    """The result (calls, time) of any module, for `mic` (calls, time) or (calls, microphones, time).

    `far` is (calls, time). With several microphones the module gets it as (calls, 1, time), as a canceller takes it.
    """
    result = model(mic, far[:, None] if mic.ndim > far.ndim else far, **options)
    result = getattr(result, "near", result)
    if not isinstance(result, Tensor) or result.shape != far.shape:
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(
            f"expected {type(model).__name__} to return one waveform for each call, of shape {tuple(far.shape)}, "
            f"or something with that as its `near`; got {found}"
        )
    return result


def with_config(aec: Canceller, **changes: Any) -> Canceller | None:
    """A shallow copy, which keeps a user's class, parts, hooks and pruning; or None if the config lacks a field."""
    if not all(hasattr(aec.config, name) for name in changes):
        return None
    changed = copy.copy(aec)
    changed.config = dataclasses.replace(aec.config, **changes)
    return changed


def probe_call(aec: Canceller, calls: int) -> tuple[Tensor, Tensor]:
    """A microphone and a far end (calls, PROBE_BLOCKS * block) for checks: a voice over the echo of changing noise."""
    time = torch.arange(PROBE_BLOCKS * aec.config.block) / SAMPLE_RATE
    played = torch.randn(calls, 2, len(time), generator=torch.Generator().manual_seed(0)) * (20 * time).cos() / 20
    pitch = 2 * torch.pi * (140 * time + (9 * time).sin())
    voice = sum((harmonic * pitch).sin() / harmonic for harmonic in range(1, 25)) * (13 * time).sin() / 20
    mic, far = voice + played[:, 0].roll(5, -1) / 2, played if aec.config.stereo else played[:, 0]
    return mic.to(aec.stft.window), far.to(aec.stft.window)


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

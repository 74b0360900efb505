"""Refusing a recipe that cannot fit in memory, before any work is done. The estimates err on the low side."""

import math
import os
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

from diffaec.dsp import states
from diffaec.models.canceller import Canceller
from diffaec.models.model_file import can_be_rebuilt
from diffaec.models.own_parts import whole_initial_state
from diffaec.torch_internals import is_altered
from diffaec.training.recipe import Recipe

SIGNALS = 4  # of a scene, that are kept while it plays
FUSED_SHARE = 0.4  # a compiled step keeps about half of what an eager one does


def host_bytes() -> float:
    """The least of the machine's memory, its container's, and the process's limit."""
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def _graph_bytes(aec: Canceller) -> int:
    """What backward keeps of one block of one call."""
    kept: dict[int, Tensor] = {}

    def keep(tensor: Tensor) -> Tensor:
        kept[tensor.untyped_storage().data_ptr()] = tensor
        return tensor

    silence, state = aec.stft.window.new_zeros(1, aec.config.block), whole_initial_state(aec, 1)
    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        state = aec.step(silence, silence, state)[1]
        first = set(kept)
        aec.step(silence, silence, state)
    return sum(tensor.untyped_storage().nbytes() for address, tensor in kept.items() if address not in first)


def check_memory(aec: Canceller, recipe: Recipe, device: torch.device, record_bytes: int = 0) -> None:
    """`record_bytes` is what a fixed canceller records of each block."""
    blocks, block = recipe.scene_chunks * recipe.chunk_blocks, aec.config.block
    state = sum(leaf.nbytes for leaf in states.leaves(whole_initial_state(aec, 1)))
    needs = {
        "the scenes in play (batch, pool, chunk_blocks, scene_chunks)": recipe.slots
        * (blocks * (4 * SIGNALS * block + record_bytes) + state * (not recipe.behind)),
        "the validation scenes (valid_scenes)": recipe.valid_scenes * blocks * 4 * SIGNALS * block,
    }
    if not recipe.behind and can_be_rebuilt(aec) and not any(map(is_altered, aec.modules())):  # others may count calls
        held = min(recipe.chunk_blocks, recipe.recompute_blocks or recipe.chunk_blocks)
        needs["the gradient (batch, chunk_blocks, recompute_blocks)"] = int(
            FUSED_SHARE * recipe.batch * held * _graph_bytes(aec)
        )
    there = torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else host_bytes()
    if (total := sum(needs.values())) > there:
        raise ValueError(
            f"this recipe needs at least {total / 1e9:,.1f} GB of memory, and {device} has {there / 1e9:.1f}; "
            f"most is for {max(needs, key=needs.__getitem__)}"
        )

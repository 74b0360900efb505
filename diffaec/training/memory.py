"""Refusing a recipe that cannot fit in memory, before any work is done."""

import copy
import math
import os
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

from diffaec.dsp import states
from diffaec.fast.unroll import FEW_BLOCKS
from diffaec.models.canceller import Canceller
from diffaec.models.model_file import can_be_rebuilt
from diffaec.models.own_parts import whole_initial_state
from diffaec.torch_internals import is_altered
from diffaec.training.recipe import Recipe

SIGNALS = 5  # of a scene, that are kept while it plays
LOSS_FLOATS = 20  # that the losses keep for backward, for each sample
FUSED_SHARE = 0.65  # of what an eager step keeps, a compiled one keeps about so much
USABLE_SHARE = 0.9  # of a card's memory; the rest goes to CUDA itself and to gaps between tensors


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
    """What backward keeps of one block of one call. The weights drop out of the difference between two batches."""
    eager = copy.copy(aec)
    eager.fuse, eager.recompute_blocks = False, 0

    def of_a_run(calls: int) -> int:
        kept: dict[int, Tensor] = {}

        def keep(tensor: Tensor) -> Tensor:
            # Detached, or the graph would hold itself, and with it each weight's gradient node.
            return kept.setdefault(tensor.untyped_storage().data_ptr(), tensor.detach())

        silence = aec.stft.window.new_zeros(calls, FEW_BLOCKS * aec.config.block)
        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
            eager.run(silence, silence, aec.initial_state((calls,)))
        return sum(tensor.untyped_storage().nbytes() for tensor in kept.values())

    return (of_a_run(2) - of_a_run(1)) // FEW_BLOCKS


def device_bytes(device: torch.device) -> float:
    return (
        USABLE_SHARE * torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else host_bytes()
    )


def check_memory(aec: Canceller, recipe: Recipe, device: torch.device, record_bytes: int = 0) -> None:
    """`record_bytes` is what a fixed canceller records of each block."""
    blocks, block = recipe.scene_chunks * recipe.chunk_blocks, aec.config.block
    state = sum(leaf.nbytes for leaf in states.leaves(whole_initial_state(aec, 1)))
    scene = blocks * 4 * SIGNALS * block
    needs: dict[str, float] = {
        "the scenes in play (batch, pool, chunk_blocks, scene_chunks)": recipe.slots
        * (scene + blocks * record_bytes + state * (not recipe.behind))
    }
    if not recipe.behind and can_be_rebuilt(aec) and not any(map(is_altered, aec.modules())):  # others may count calls
        held = min(recipe.chunk_blocks, recipe.recompute_blocks or recipe.chunk_blocks)
        each = (FUSED_SHARE if recipe.fuse else 1) * _graph_bytes(aec) + 4 * LOSS_FLOATS * block
        needs["the gradient (batch, chunk_blocks, recompute_blocks)"] = recipe.batch * held * each
    for_batch, there = sum(needs.values()), device_bytes(device)
    needs["the validation scenes (valid_scenes)"] = recipe.valid_scenes * scene
    if (total := sum(needs.values())) > there:
        fits = int(recipe.batch * (1 - (total - there) / for_batch))
        raise ValueError(
            f"this recipe needs at least {total / 1e9:,.1f} GB of memory, and {device} can give {there / 1e9:.1f}; "
            f"most is for {max(needs, key=needs.__getitem__)}" + f". A batch of {fits} fits" * (fits > 0)
        )

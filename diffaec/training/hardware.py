"""The device, its precision, and this process's place among the workers of `torchrun`."""

import ctypes
import os
import platform
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from diffaec.training.recipe import Recipe

Result = TypeVar("Result")


def choose_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError as error:
        raise ValueError(f"--device must be auto, cpu, cuda, cuda:N or mps, got {name!r}") from error
    if device.type == "cuda":
        if not torch.cuda.is_available():
            raise ValueError(f"--device {name}: torch finds no CUDA device")
        if device.index is None:
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        if device.index >= torch.cuda.device_count():
            raise ValueError(f"there is no {device}: torch finds {torch.cuda.device_count()} CUDA devices")
        torch.cuda.set_device(device)
    if device.type == "mps" and not torch.backends.mps.is_available():
        raise ValueError(f"--device {name}: torch finds no MPS device")
    return device


def device_of_model(device: torch.device) -> str:
    """`model.cuda()` puts every worker's model on the first GPU, unless each has been shown only its own."""
    shares_the_first = device == torch.device("cuda", 0) and _world_size() > 1 and torch.cuda.device_count() > 1
    return "cuda" if shares_the_first else str(device)


def _world_size() -> int:
    if dist.is_available() and dist.is_initialized() and "WORLD_SIZE" in os.environ:
        return dist.get_world_size()
    if "WORLD_SIZE" not in os.environ and int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        raise ValueError(
            "srun has started several tasks, and each would train alone: start one torchrun on each node, "
            "or set WORLD_SIZE=1 if they are separate runs with folders of their own"
        )
    return int(os.environ.get("WORLD_SIZE", 1))


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _processor_traits() -> set[str]:
    with suppress(OSError):
        return set(Path("/proc/cpuinfo").read_text().split())
    return set()


def has_bfloat16(device: torch.device) -> bool:
    """Whether bfloat16 runs in hardware. Emulated, it is some fifty times slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and bool({"avx512_bf16", "amx_bf16"} & _processor_traits())


def bfloat16_pays(device: torch.device) -> bool:
    """Whether it is also the faster. Intel's vector units, without AMX, multiply it at half float32's rate."""
    traits = _processor_traits()
    return has_bfloat16(device) and not (device.type == "cpu" and "GenuineIntel" in traits and "amx_bf16" not in traits)


def uses_bfloat16(recipe: Recipe, device: torch.device, own_code: bool) -> bool:
    """The filter amplifies rounding in a gradient that passes it, and of a user's parts nothing is known."""
    if recipe.precision != "auto":
        return recipe.precision == "bfloat16"
    return recipe.mode != "joint" and not own_code and bfloat16_pays(device)


def keep_freed_memory() -> None:
    """Stop glibc from returning each step's graph to the system, only to fault it in again page by page."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, most_arenas = -1, -3, -8
        libc = ctypes.CDLL(None)
        libc.mallopt(trim_threshold, 2**31 - 1)
        libc.mallopt(mmap_threshold, 32 << 20)
        libc.mallopt(most_arenas, 1)  # the thresholds hold only in the first, and the feed has a thread of its own


@dataclass(frozen=True)
class Workers:
    device: torch.device
    rank: int = 0
    count: int = 1

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def mean(self, value: Tensor) -> Tensor:
        if self.count > 1:
            value = value.clone()
            dist.all_reduce(value)
        return value / self.count

    def wait(self) -> None:
        if self.count > 1:
            dist.barrier()

    def _outcomes(self, action: Callable[[], Any]) -> list[Any]:
        """Every worker's result. An error of one is raised on all, where it would else leave the others waiting."""
        if self.count == 1:
            return [action()]
        try:
            outcome = action()
        except (ValueError, OSError) as error:
            outcome = error
        outcomes: list[Any] = [None] * self.count
        dist.all_gather_object(outcomes, outcome)
        for each in outcomes:
            if isinstance(each, Exception):
                raise each
        return outcomes

    def by_the_first(self, action: Callable[[], Result]) -> Result:
        """Only the first worker acts, and all get its result."""
        return self._outcomes(action if self.leads else lambda: None)[0]

    def agree(self, action: Callable[[], None]) -> None:
        """All act, and all fail if one does."""
        self._outcomes(action)

    def take_from_the_first(self, tensors: Iterable[Tensor]) -> None:
        for tensor in tensors if self.count > 1 else ():
            dist.broadcast(tensor, 0)

    def gather(self, value: Tensor) -> list[Tensor]:
        """Every worker's `value`, in the order of their ranks."""
        if self.count == 1:
            return [value]
        gathered = [torch.empty_like(value, memory_format=torch.contiguous_format) for _ in range(self.count)]
        dist.all_gather(gathered, value.contiguous())
        return gathered


@contextmanager
def join_workers(device: torch.device) -> Iterator[Workers]:
    if _world_size() == 1:
        yield Workers(device)
        return
    if dist.is_initialized():
        yield Workers(device, dist.get_rank(), dist.get_world_size())
        return
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield Workers(device, dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()

"""A joint training step of `paper`: its time beside the obvious loop and the floor, and its memory."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch.profiler import ProfilerActivity, profile
from torch.utils._python_dispatch import TorchDispatchMode

import diffaec
from benchmarks.shared.obvious import obvious_loop
from benchmarks.shared.report import print_table
from diffaec.losses import Chunk, kl
from diffaec.training.feed import Batch
from diffaec.training.hardware import has_bfloat16
from diffaec.training.objective import weigh_losses
from diffaec.training.recipe import Recipe

FLOOR_OPERATORS = ("aten::mm", "aten::addmm", "mkldnn::_linear_pointwise", "aten::_fft_r2c", "aten::_fft_c2r")


class Case(NamedTuple):
    name: str
    blocks: int
    obvious: bool = False
    bfloat16: bool = False
    fuse: bool | None = False
    recompute_blocks: int = 0


def _make_step(case: Case, batch: int, device: torch.device) -> Callable[[], float]:
    """A function that does forward, loss and backward once, and returns the seconds that it took."""
    aec: Any = diffaec.load("paper").to(device)
    aec.fuse, aec.recompute_blocks = case.fuse, case.recompute_blocks
    torch.manual_seed(0)
    far, near = 0.05 * torch.randn(2, batch, (case.blocks + 1) * 256, device=device)
    mic, far = (near + 0.5 * far)[:, 256:], far[:, 256:]
    silence, level = torch.zeros_like(mic[:, :256]), torch.ones_like(mic[:, :1])
    recipe = Recipe(loss={"kl": 1.0}, recompute_blocks=case.recompute_blocks)

    def step() -> float:
        began = time.perf_counter()
        aec.zero_grad()
        with torch.autocast(device.type, torch.bfloat16, enabled=case.bfloat16):
            out = obvious_loop(aec, mic, far) if case.obvious else aec.run(mic, far, aec.initial_state((batch,)))[0]
        if case.obvious:
            loss = kl(Chunk(aec.stft, out, near, near, silence, level))
        else:
            loss = weigh_losses(recipe, aec.stft, out, Batch(mic, far, near, near, level), silence)
        loss.backward()
        loss.item()  # waits for a GPU
        return time.perf_counter() - began

    return step


def _resident_megabytes(field: str) -> float:
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith(field)), torch.nan)


def _in_isolation(case: Case, batch: int, device: torch.device) -> tuple[float, float]:
    """Seconds and peak megabytes, over those of the loaded model and signals. For a fresh process."""
    torch.set_num_threads(1)
    _make_step(case._replace(blocks=8), 1, device)()
    step = _make_step(case, batch, device)
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        return step(), (torch.cuda.max_memory_allocated(device) - before) / 2**20
    resident = _resident_megabytes("VmRSS")
    return step(), _resident_megabytes("VmHWM") - resident


def _floor(step: Callable[[], float], device: torch.device) -> float:
    """The seconds that a step spends inside matrix products and FFTs."""
    on_gpu = device.type == "cuda"
    with profile(activities=[ProfilerActivity.CPU, ProfilerActivity.CUDA][: 1 + on_gpu]) as profiler:
        step()
    events = [event for event in profiler.key_averages() if event.key in FLOOR_OPERATORS]
    return sum(event.self_device_time_total if on_gpu else event.self_cpu_time_total for event in events) / 1e6


def time_training(device: torch.device, batch: int, blocks: int, repeats: int, compiled: bool) -> None:
    cases = [Case("obvious loop", blocks, obvious=True), Case("`aec.fuse = False`", blocks)]
    if compiled:
        cases.append(Case("as loaded", blocks, fuse=None))
    if has_bfloat16(device):
        cases.append(Case("as loaded, bfloat16 autocast", blocks, bfloat16=True, fuse=None if compiled else False))
    else:
        print("bfloat16 is left out: this device has none in hardware")
    if compiled and device.type != "cpu":
        cases.append(Case("`aec.fuse = True`", blocks, fuse=True))
    steps = [_make_step(case, batch, device) for case in cases]
    rounds = [[step() for step in steps] for _ in range(1 + repeats)][1:]  # in turns, after one to warm up
    seconds = [min(column) for column in zip(*rounds, strict=True)]
    floor = min(_floor(steps[1], device) for _ in range(2))
    rows = [
        [case.name, f"{took:.2f}", f"{seconds[0] / took:.2f}", f"{took / floor:.2f}"]
        for case, took in zip(cases, seconds, strict=True)
    ]
    rows.append(["float32 matrix products and FFTs alone", f"{floor:.2f}", f"{seconds[0] / floor:.2f}", "1.00"])
    print_table(
        [f"joint step, {batch} × {blocks * 256 / 16000:g} s", "seconds", "times as fast", "over the floor"],
        rows,
    )


def measure_memory(device: torch.device, batch: int, blocks: int) -> None:
    cases = [Case("obvious loop", blocks, obvious=True)]
    for name, segment in (("whole graph", 0), (f"`recompute_blocks = {blocks}`", blocks)):
        cases += [Case(name, length, recompute_blocks=segment) for length in (blocks, 10 * blocks)]
    rows = []
    for case in cases:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, megabytes = pool.submit(_in_isolation, case, batch, device).result()
        rows.append([case.name, f"{case.blocks * 256 / 16000:g}", f"{seconds:.1f}", f"{megabytes:.0f}"])
    print_table(["first step of a process, eager", "length, s", "seconds", "peak MB"], rows)


class _Launches(TorchDispatchMode):
    """Counts the operators that are no view, each of which would be a kernel on a GPU."""

    count = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not function.is_view and "empty" not in function.__name__
        return function(*args, **(kwargs or {}))


def _launches(work: Callable[[], object], device: torch.device) -> int:
    if device.type != "cuda":
        with _Launches() as counter:
            work()
        return counter.count
    with profile(activities=[ProfilerActivity.CUDA, ProfilerActivity.CPU]) as profiler:
        work()
    return sum(event.count for event in profiler.key_averages() if "Launch" in event.key)


def count_launches(device: torch.device, compiled: bool, blocks: int = 32) -> None:
    """Off CUDA, only the eager step can be counted: the compiler makes other kernels there."""
    ways = ["plain", "eager", *["fused"] * (compiled and device.type == "cuda")]
    mic, far = 0.05 * torch.randn(2, 2, blocks * 256, device=device)

    def row(name: str, way: str) -> list[str]:
        aec = diffaec.load(name).to(device)
        aec.fast, aec.fuse = way != "plain", way == "fused"

        def forward() -> torch.Tensor:
            return aec.run(mic, far, aec.initial_state((2,)))[0].near.square().sum()

        forward().backward()
        return [
            name,
            way,
            *(f"{_launches(work, device) / blocks:.0f}" for work in (forward, lambda: forward().backward())),
        ]

    print_table(
        ["launches per block", "step", "forward", "with backward"],
        [row(name, way) for name in ("paper", "default") for way in ways],
    )

"""All that a first run on a GPU should show, in eight minutes. It needs no data, and no audio library.

Each job has a process of its own, so that the others survive its failure. All start at once, since compiling
takes most of the time and only one core. Then they are timed, one after another.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch

from benchmarks.shared.gpu_steps import SMALL, Trainer, compile_ahead, measure
from benchmarks.shared.gpu_tests import RECIPES, TESTS
from benchmarks.shared.processes import HERE
from diffaec.cli.check import check
from diffaec.fast.failures import COULD_NOT_COMPILE
from diffaec.live import native_engine
from diffaec.training.hardware import choose_device, keep_freed_memory

BATCHES = (256, 64, 512)  # the recipes' own is first
WAYS = {"compiled and captured": (True, True), "captured": (False, True), "eager": (False, False)}
TIMED_SECONDS = 4
HEADER = "| recipe | batch | step | seconds of audio a second | peak GB | waiting for data |\n" + "| --- " * 6 + "|"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--minutes", type=float, default=8, help="after which it stops")
    parser.add_argument("--job", nargs=3, help=argparse.SUPPRESS)


def _attempt(label: str, work: Callable[[], str | None]) -> bool:
    try:
        print(label, work() or "passed", flush=True)
    except Exception as error:
        traceback.print_exc()
        print(label, f"FAILED: {error!r}"[:300], flush=True)
        return False
    return True


def _check_and_test(device: torch.device) -> bool:
    on_cuda = device.type == "cuda"
    options = argparse.Namespace(device=str(device), model=["default", "paper"], batch=8 if on_cuda else 3, eager=True)

    def checked() -> None:
        if check(options):
            raise ValueError("see its table")

    if not on_cuda:
        print("The tests that need CUDA are left out.", flush=True)
    tests: list[Any] = [("check", checked), *((test.__name__, partial(test, device)) for test in TESTS * on_cuda)]
    return all([_attempt(f"{name}:", test) for name, test in tests])  # noqa: C419 (none may be left out)


def _time(name: str, batch: int, device: torch.device, ready: Path) -> bool:
    """Compile, say so through the file `ready`, and wait for a line that says that the device is free."""
    on_cuda = device.type == "cuda"
    # The CPU has no graphs, and would take minutes to compile the larger model.
    ways = WAYS if on_cuda else {"compiled": (True, False)} if name == RECIPES[1] else {}
    ways = ways | {"eager": WAYS["eager"]}
    warnings.filterwarnings("error", COULD_NOT_COMPILE)
    keep_freed_memory()
    with closing(Trainer(name, device, [f"batch={batch}"] if on_cuda else [*SMALL, "workers=1"])) as trainer:
        compiled = len(ways) == 1 or _attempt(f"{name}, batch {batch}:", partial(compile_ahead, trainer))
        trainer.free()
        ready.touch()
        sys.stdin.readline()

        def row(way: str) -> str:
            return " | ".join(measure(trainer, *ways[way], TIMED_SECONDS * on_cuda)) + " |"

        usable = [way for way, (fuse, _) in ways.items() if compiled or not fuse]
        return all([_attempt(f"| {name} | {batch} | {way} |", partial(row, way)) for way in usable] + [compiled])


class _Job:
    def __init__(self, name: str, batch: int, device: torch.device, folder: str) -> None:
        self.label, self._ready = f"{name}, batch {batch}" if batch else name, Path(folder, f"{id(self)}")
        job = ["--device", str(device), "--job", name, str(batch), str(self._ready)]
        command = [sys.executable, "-m", "benchmarks", "gpu", *job]
        self.process = subprocess.Popen(command, cwd=HERE, stdin=subprocess.PIPE, start_new_session=True)

    @property
    def is_ready(self) -> bool:
        return self._ready.exists() or self.process.poll() is not None

    def stop(self) -> None:
        """With its workers."""
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()


def _in_turns(jobs: list[_Job], seconds: float) -> None:
    """Once all are ready, or half the time has passed, the first that is ready has its turn."""
    began, waiting, has_header = time.monotonic(), list(jobs), False
    while waiting and (left := began + seconds - time.monotonic()) > 0:
        ready = [job for job in waiting if job.is_ready]
        if not ready or (len(ready) < len(waiting) and left > seconds / 2):
            time.sleep(0.2)
            continue
        if not has_header:
            print(f"\n{HEADER}", flush=True)
            has_header = True
        if len(ready) < len(waiting) and ready[0].process.poll() is None:
            print(f"Other jobs are still at work while {ready[0].label} is timed.", file=sys.stderr)
        waiting.remove(ready[0])
        with suppress(subprocess.TimeoutExpired):
            ready[0].process.communicate(b"\n", left)


def run(options: argparse.Namespace) -> None:
    device = choose_device(options.device)
    if options.job:
        name, batch, ready = options.job
        sys.exit(not (_time(name, int(batch), device, Path(ready)) if int(batch) else _check_and_test(device)))
    on_cuda = device.type == "cuda"
    print(f"torch {torch.__version__} on {torch.cuda.get_device_name(device) if on_cuda else device}", flush=True)
    if not native_engine.library():
        print("The native engine is not built, so the mixer makes no playback loops.", flush=True)
    cases = [("check and tests", 0), *((name, batch) for batch in (BATCHES if on_cuda else (2,)) for name in RECIPES)]
    with tempfile.TemporaryDirectory() as folder:
        jobs = [_Job(name, batch, device, folder) for name, batch in cases]
        try:
            _in_turns(jobs, 60 * options.minutes - 10)
            codes = [job.process.poll() for job in jobs]
        finally:
            for job in jobs:
                job.stop()
    outcomes = zip(jobs, codes, strict=True)
    if failed := [f"{job.label} {'failed' if code else 'ran out of time'}" for job, code in outcomes if code != 0]:
        raise ValueError("; ".join(failed))

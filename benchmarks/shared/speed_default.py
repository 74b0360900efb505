"""A joint training step of `default` beside the native engine, and what compiling it costs."""

import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from unittest.mock import patch

import torch

from benchmarks.shared.gpu_steps import Trainer
from benchmarks.shared.report import print_table
from diffaec.live.native_engine import NativeEngine
from diffaec.storage.shipped import find_model
from diffaec.training.capture import eagerly
from diffaec.training.hardware import keep_freed_memory


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _measure(repeats: int) -> dict[str, float]:
    """For a fresh process, whose compiler has an empty cache."""
    torch.set_num_threads(1)
    keep_freed_memory()
    trainer, engine = Trainer("default", torch.device("cpu"), ["start=default"]), NativeEngine(find_model("default"))
    batch, cold = trainer.noise(trainer.recipe.chunk_blocks)
    mic, far = batch.mic.contiguous().numpy(), batch.far.contiguous().numpy()
    engine.set(engine.cold(len(mic)))

    def step(fuse: bool) -> None:
        trainer.use(fuse=fuse)
        eagerly(trainer.objective, batch, cold)

    cases = {
        "the native engine, forward only": lambda: engine.results(mic, far),
        "eager": lambda: step(False),
        "compiled": lambda: step(True),
    }
    first = _seconds(cases["compiled"])
    rounds = [{name: _seconds(work) for name, work in cases.items()} for _ in range(repeats)]
    return {name: min(each[name] for each in rounds) for name in cases} | {"compiling, from a cold cache": first}


def time_default(repeats: int) -> None:
    with (
        tempfile.TemporaryDirectory() as cache,
        patch.dict(os.environ, TMPDIR=cache, TORCHINDUCTOR_CACHE_DIR=cache, TORCHINDUCTOR_COMPILE_THREADS="1"),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        seconds = pool.submit(_measure, repeats).result()
    native = min(seconds.values())
    print_table(
        ["joint step of the recipe `default`", "seconds", "over the native engine"],
        ([name, f"{took:.3g}", f"{took / native:.1f}"] for name, took in seconds.items()),
    )

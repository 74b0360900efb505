"""The cost of `default` in use, beside AEC3 on the same call."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import diffaec
from benchmarks.shared.report import print_table
from diffaec.cli.demo import DEMO_CALL
from diffaec.export import export
from diffaec.runtime import Stream
from diffaec.scenes.corpus import read_audio

BLOCK = 256


def _each_chunk(
    process: Callable[[np.ndarray, np.ndarray], object], mic: np.ndarray, far: np.ndarray, size: int
) -> np.ndarray:
    """Milliseconds for each chunk of `size` samples, scaled to a block of 256."""
    times = []
    for start in range(0, len(mic) - size + 1, size):
        chunks = mic[start : start + size], far[start : start + size]
        began = time.perf_counter()
        process(*chunks)
        times.append(time.perf_counter() - began)
    return np.array(times) * 1000 * BLOCK / size


def time_live(batch: int, repeats: int, compiled: bool) -> None:
    from pywebrtc_audio import EchoCanceller

    mic, far = (read_audio(DEMO_CALL / name) for name in ("mic.flac", "far.flac"))
    aec, fused = diffaec.load(), diffaec.load()
    fused.fuse = True
    with tempfile.TemporaryDirectory() as folder:
        export(aec, Path(folder) / "aec.onnx")
        exported = Stream(Path(folder) / "aec.onnx")

    @torch.inference_mode()
    def in_batch(model: diffaec.Canceller) -> np.ndarray:
        def process(*signals: np.ndarray) -> object:
            return model(*(torch.from_numpy(signal).repeat(batch, 1) for signal in signals))

        return _each_chunk(process, mic, far, len(mic)) / batch

    cases: dict[str, Callable[[], np.ndarray]] = {
        "WebRTC AEC3, fed 160 samples": lambda: _each_chunk(EchoCanceller().process, mic, far, 160),
        "exported, fed 256 samples": lambda: _each_chunk(exported.process, mic, far, BLOCK),
        "torch stream, fed 256 samples": lambda: _each_chunk(aec.stream().process, mic, far, BLOCK),
        f"forward at batch {batch}, per call": lambda: in_batch(aec),
    }
    if compiled:
        cases["the same with aec.fuse = True"] = lambda: in_batch(fused)
    rounds = [[case() for case in cases.values()] for _ in range(1 + repeats)][1:]  # in turns, after one to warm up
    best = [min(column, key=np.mean) for column in zip(*rounds, strict=True)]
    rows = [
        [
            name,
            f"{times.mean():.3f}",
            f"{np.percentile(times, 99):.3f}" if len(times) > 1 else "",
            f"{times.mean() / best[0].mean():.2f}",
        ]
        for name, times in zip(cases, best, strict=True)
    ]
    print_table(["default, one thread", "ms per block", "99th percentile", "over AEC3"], rows)

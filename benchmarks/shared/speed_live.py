"""The cost of `default` in use, beside AEC3 on the same call."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch

import diffaec
from benchmarks.shared.report import print_table
from diffaec.audio.excerpts import read_audio
from diffaec.cli.demo import DEMO_CALL
from diffaec.config import SAMPLE_RATE
from diffaec.evaluation.peers import aec3_frames
from diffaec.export import export
from diffaec.live.formats import to_int16
from diffaec.live.native_engine import NativeEngine
from diffaec.runtime import Stream
from diffaec.storage.shipped import SHIPPED

AEC3_FRAME = 160
BLOCK = 256
BLOCK_MS = 1000 * BLOCK / SAMPLE_RATE
COMMAND_SECONDS = 120


def _each_chunk(process: Callable[[Any, Any], object], mics: Iterable[Any], fars: Iterable[Any]) -> np.ndarray:
    """Milliseconds for each chunk."""
    times = []
    for chunks in zip(mics, fars, strict=True):
        began = time.perf_counter()
        process(*chunks)
        times.append(time.perf_counter() - began)
    return 1000 * np.array(times)


def _in_turns(cases: dict[str, Callable[[], np.ndarray]], repeats: int) -> list[np.ndarray]:
    """Each case's best round, after one to warm up."""
    rounds = [[case() for case in cases.values()] for _ in range(1 + repeats)][1:]
    return [min(column, key=np.sum) for column in zip(*rounds, strict=True)]


def demo_call(seconds: int) -> list[np.ndarray]:
    return [np.resize(read_audio(DEMO_CALL / f"{name}.flac"), seconds * SAMPLE_RATE) for name in ("mic", "far")]


def fastest_aec3() -> Callable[[np.ndarray, np.ndarray], object]:
    """The binding of 2019 costs less than LiveKit's, so it is the harder one to match."""
    from pywebrtc_audio import EchoCanceller

    return EchoCanceller(SAMPLE_RATE).process


def time_live(batch: int, repeats: int, compiled: bool, with_torch: bool = True) -> None:
    seconds = 16
    call = demo_call(seconds)
    floats = [list(signal.reshape(-1, AEC3_FRAME)) for signal in call]
    frames = [[to_int16(chunk).tobytes() for chunk in chunks] for chunks in floats]
    cases: dict[str, Callable[[], np.ndarray]] = {
        "WebRTC AEC3 of 2019": lambda: _each_chunk(fastest_aec3(), *floats),
        "today's AEC3, through LiveKit": lambda: _each_chunk(aec3_frames(), *frames),
        "native": lambda: _each_chunk(Stream(engine="native").process, *floats),
        "native, bytes of int16": lambda: _each_chunk(Stream(engine="native").process, *frames),
    }
    if with_torch:
        aec, fused = diffaec.load(), diffaec.load()
        fused.fuse = True
        with tempfile.TemporaryDirectory() as folder:
            export(aec, Path(folder) / "aec.onnx")
            exported = Stream(Path(folder) / "aec.onnx")

        @torch.inference_mode()
        def in_batch(model: diffaec.Canceller) -> np.ndarray:
            return _each_chunk(model, *([torch.from_numpy(signal).repeat(batch, 1)] for signal in call)) / batch

        cases["ONNX Runtime"] = lambda: _each_chunk(exported.process, *floats)
        cases["torch"] = lambda: _each_chunk(aec.stream().process, *floats)
        cases[f"torch, whole calls at batch {batch}"] = lambda: in_batch(aec)
        if compiled:
            cases["the same with aec.fuse = True"] = lambda: in_batch(fused)
    best, blocks = _in_turns(cases, repeats), seconds * SAMPLE_RATE / BLOCK
    rows = [
        [
            name,
            f"{times.sum() / blocks:.3f}",
            f"{np.percentile(times, 99.9):.2f}" if len(times) > 1 else "",
            f"{times.sum() / best[0].sum():.2f}",
            f"{BLOCK_MS * blocks / times.sum():.0f}",
        ]
        for name, times in zip(cases, best, strict=True)
    ]
    print_table(
        ["fed 10 ms at a time", "ms per block", "slowest chunk in 1000, ms", "over AEC3", "streams per core"], rows
    )
    engine = NativeEngine(SHIPPED["default"])
    print(f"\nThe native engine ran {engine.instructions} code, with {engine.bytes_per_call / 1024:.0f} kB a stream.")


def time_command(repeats: int) -> None:
    call = demo_call(COMMAND_SECONDS)
    with tempfile.TemporaryDirectory() as folder:
        mic, far, out = (str(Path(folder) / f"{name}.wav") for name in ("mic", "far", "out"))
        for path, signal in zip((mic, far), call, strict=True):
            soundfile.write(path, signal, SAMPLE_RATE)

        def command(*options: str) -> np.ndarray:
            line = [sys.executable, "-m", "diffaec", "cancel", mic, far, "-o", out, *options]
            return _each_chunk(lambda *_: subprocess.run(line, check=True, capture_output=True), [0], [0])

        cases = {
            "WebRTC AEC3 of 2019, in memory": lambda: _each_chunk(
                fastest_aec3(), *(s.reshape(-1, AEC3_FRAME) for s in call)
            ),
            "diffaec cancel, the whole process": command,
            "diffaec cancel --causal": lambda: command("--causal"),
        }
        best = [times.sum() / 1000 for times in _in_turns(cases, repeats)]
    rows = [[name, f"{took:.2f}", f"{took / best[0]:.2f}"] for name, took in zip(cases, best, strict=True)]
    print_table([f"{COMMAND_SECONDS} s of audio", "seconds", "over AEC3"], rows)

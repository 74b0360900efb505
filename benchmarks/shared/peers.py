"""Cancellers behind one interface: float32 arrays (calls, time) in, the aligned result out."""

import argparse
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import soundfile

import diffaec
from diffaec.config import SAMPLE_RATE
from diffaec.evaluation import peers
from diffaec.evaluation.systems import through
from diffaec.live.stream import StreamBase
from diffaec.runtime import Stream
from diffaec.training.hardware import choose_device

System = Callable[[np.ndarray, np.ndarray], np.ndarray]
BATCH = 32


def for_batches(cancel: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> System:
    return lambda mics, fars: np.stack(list(map(cancel, mics, fars)))


def for_one_call(system: System) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    return lambda mic, far: system(mic[None], far[None])[0]


aec3, speex = for_batches(peers.aec3), for_batches(peers.speex)


def ours(stream: StreamBase, mics: np.ndarray, fars: np.ndarray) -> np.ndarray:
    return np.concatenate(
        [through(stream, mics[at : at + BATCH], fars[at : at + BATCH]) for at in range(0, len(mics), BATCH)]
    )


def open_stream(model: str | Path, device: str = "cpu") -> StreamBase:
    """On the CPU, with the fastest engine; elsewhere with torch. Its latency is fixed, as that of a batch is."""
    if device == "cpu":
        return Stream(model, hold_ms=0)
    return diffaec.load(model).to(choose_device(device)).stream(hold_ms=0)


def offline(model: str, mics: np.ndarray, fars: np.ndarray) -> np.ndarray:
    """As `diffaec cancel` cleans files."""
    with tempfile.TemporaryDirectory() as folder:
        paths, results = [Path(folder) / f"{name}.wav" for name in ("mic", "far", "out")], []
        for pair in zip(mics, fars, strict=True):
            for path, signal in zip(paths, pair, strict=False):
                soundfile.write(path, signal, SAMPLE_RATE, "FLOAT")
            diffaec.cancel(*paths, model=model)
            results.append(soundfile.read(paths[-1], dtype="float32")[0])
    return np.stack(results)


def unprocessed(mics: np.ndarray, fars: np.ndarray) -> np.ndarray:
    return mics


def systems(models: Sequence[str], with_peers: bool, device: str = "cpu") -> dict[str, System]:
    found: dict[str, System] = {}
    if with_peers:
        found["WebRTC AEC3"] = aec3
        try:
            peers.speex_library()
            found["SpeexDSP"] = speex
        except ImportError as error:
            print(f"left out: {error}", file=sys.stderr)
    return found | {str(Path(model)): partial(ours, open_stream(model, device)) for model in models}


def add_choice_of_systems(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", nargs="+", default=["default"], metavar="NAME_OR_PATH")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--offline", action="store_true", help="also the last model as `diffaec cancel` runs it")


def chosen_systems(options: argparse.Namespace) -> dict[str, System]:
    found = systems(options.model, not options.no_peers, options.device)
    return found | ({f"{options.model[-1]}, offline": partial(offline, options.model[-1])} if options.offline else {})

"""Cancellers behind one interface: float32 arrays (calls, time) in, the aligned result out."""

import argparse
import ctypes
import ctypes.util
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np
import soundfile

import diffaec
from diffaec.config import SAMPLE_RATE
from diffaec.live.formats import to_int16
from diffaec.live.stream import StreamBase
from diffaec.runtime import Stream
from diffaec.training.hardware import choose_device

System = Callable[[np.ndarray, np.ndarray], np.ndarray]
BATCH = 32
AEC3_FRAME = 160


def _padded(signal: np.ndarray, latency: int, frame: int) -> np.ndarray:
    return np.pad(signal.astype(np.float32), (0, latency + -(len(signal) + latency) % frame))


def aec3_frames() -> Callable[[bytes, bytes], bytes]:
    """A new WebRTC AEC3, as LiveKit ships it, with no hint of the delay. It takes 10 ms of int16 at a time."""
    from livekit import rtc

    module = rtc.AudioProcessingModule(echo_cancellation=True)

    def process(mic: bytes, far: bytes) -> bytes:
        heard, played = (rtc.AudioFrame(bytearray(data), SAMPLE_RATE, 1, AEC3_FRAME) for data in (mic, far))
        module.process_reverse_stream(played)
        module.process_stream(heard)
        return heard.data.tobytes()

    return process


def aec3(mics: np.ndarray, fars: np.ndarray) -> np.ndarray:
    latency, results = 128, []
    for pair in zip(mics, fars, strict=True):
        mic, far = (to_int16(_padded(signal, latency, AEC3_FRAME)).reshape(-1, AEC3_FRAME) for signal in pair)
        out = b"".join(map(aec3_frames(), map(bytes, mic), map(bytes, far)))
        results.append(np.frombuffer(out, np.int16) / np.float32(32768))
    return np.stack(results)[:, latency : latency + mics.shape[-1]]


@cache
def _speex_library() -> ctypes.CDLL | None:
    name = ctypes.util.find_library("speexdsp")
    if name is None:
        return None
    library = ctypes.CDLL(name)
    library.speex_echo_state_init.restype = library.speex_preprocess_state_init.restype = ctypes.c_void_p
    return library


def speex(mics: np.ndarray, fars: np.ndarray) -> np.ndarray:
    """SpeexDSP's canceller with a tail of 256 ms, and its residual echo suppressor."""
    library, frame, tail = _speex_library(), 256, 4096
    set_sample_rate = set_echo_state = 24  # the numbers of two requests, to two different functions
    assert library is not None
    results = []
    for pair in zip(mics, fars, strict=True):
        mic, far = (to_int16(_padded(signal, frame, frame)) for signal in pair)
        out = np.zeros_like(mic)
        echo = ctypes.c_void_p(library.speex_echo_state_init(frame, tail))
        suppressor = ctypes.c_void_p(library.speex_preprocess_state_init(frame, SAMPLE_RATE))
        library.speex_echo_ctl(echo, set_sample_rate, ctypes.byref(ctypes.c_int(SAMPLE_RATE)))
        library.speex_preprocess_ctl(suppressor, set_echo_state, echo)
        starts = [signal.ctypes.data for signal in (mic, far, out)]
        for offset in range(0, mic.nbytes, frame * mic.itemsize):
            frames = [ctypes.c_void_p(start + offset) for start in starts]
            library.speex_echo_cancellation(echo, *frames)
            library.speex_preprocess_run(suppressor, frames[2])
        library.speex_preprocess_state_destroy(suppressor)
        library.speex_echo_state_destroy(echo)
        results.append(out[frame : frame + mics.shape[-1]] / np.float32(32768))
    return np.stack(results)


def ours(stream: StreamBase, mics: np.ndarray, fars: np.ndarray) -> np.ndarray:
    """Through a stream, whose memory does not grow with the calls' length."""
    results, chunk = [], 1 << 16
    for first in range(0, len(mics), BATCH):
        rows = slice(first, first + BATCH)
        pieces = [
            stream.process(mics[rows, at : at + chunk], fars[rows, at : at + chunk])
            for at in range(0, mics.shape[-1], chunk)
        ]
        results.append(np.concatenate([*pieces, stream.flush()], -1)[:, stream.latency :])
    return np.concatenate(results)


def open_stream(model: str | Path, device: str = "cpu") -> StreamBase:
    """On the CPU, with the fastest engine; elsewhere with torch."""
    return Stream(model) if device == "cpu" else diffaec.load(model).to(choose_device(device)).stream()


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
        if _speex_library():
            found["SpeexDSP"] = speex
        else:
            print("SpeexDSP is left out: its library (Debian: libspeexdsp1) is not installed", file=sys.stderr)
    return found | {str(Path(model)): partial(ours, open_stream(model, device)) for model in models}


def add_choice_of_systems(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", nargs="+", default=["default"], metavar="NAME_OR_PATH")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--offline", action="store_true", help="also the last model as `diffaec cancel` runs it")


def chosen_systems(options: argparse.Namespace) -> dict[str, System]:
    found = systems(options.model, not options.no_peers, options.device)
    return found | ({f"{options.model[-1]}, offline": partial(offline, options.model[-1])} if options.offline else {})

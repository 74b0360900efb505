"""Other cancellers, as functions from a microphone and a far end (time,) to the aligned result."""

import ctypes
import ctypes.util
from collections.abc import Callable
from functools import cache

import numpy as np

from diffaec.config import SAMPLE_RATE
from diffaec.extras import optional
from diffaec.live.formats import FULL_SCALE, to_int16

AEC3_LATENCY = {16000: 128, 48000: 430}  # in samples; at 48 kHz its band-splitting filters add to it


def _frames(signal: np.ndarray, latency: int, frame: int) -> np.ndarray:
    return to_int16(np.pad(signal.astype(np.float32), (0, latency + -(len(signal) + latency) % frame))).reshape(
        -1, frame
    )


def aec3_frames(rate: int = SAMPLE_RATE) -> Callable[[bytes, bytes], bytes]:
    """A new WebRTC AEC3, as LiveKit ships it, with no hint of the delay. It takes 10 ms of int16 at a time."""
    rtc = optional("livekit.rtc", "WebRTC AEC3")
    module = rtc.AudioProcessingModule(echo_cancellation=True)

    def process(mic: bytes, far: bytes) -> bytes:
        heard, played = (rtc.AudioFrame(bytearray(data), rate, 1, rate // 100) for data in (mic, far))
        module.process_reverse_stream(played)
        module.process_stream(heard)
        return heard.data.tobytes()

    return process


def aec3(mic: np.ndarray, far: np.ndarray, rate: int = SAMPLE_RATE) -> np.ndarray:
    latency = AEC3_LATENCY[rate]
    out = b"".join(
        map(aec3_frames(rate), *(map(bytes, _frames(signal, latency, rate // 100)) for signal in (mic, far)))
    )
    return np.frombuffer(out, np.int16)[latency : latency + len(mic)] / np.float32(FULL_SCALE)


@cache
def speex_library() -> ctypes.CDLL:
    if (name := ctypes.util.find_library("speexdsp")) is None:
        raise ImportError("SpeexDSP needs the system's library: apt install libspeexdsp1, or brew install speexdsp")
    library = ctypes.CDLL(name)
    library.speex_echo_state_init.restype = library.speex_preprocess_state_init.restype = ctypes.c_void_p
    return library


def speex(mic: np.ndarray, far: np.ndarray, rate: int = SAMPLE_RATE) -> np.ndarray:
    """SpeexDSP's canceller with frames of 16 ms and a tail of 256 ms, and its residual echo suppressor."""
    library, frame = speex_library(), 16 * rate // 1000
    set_sample_rate = set_echo_state = 24  # the numbers of two requests, to two different functions
    mics, fars = (_frames(signal, frame, frame) for signal in (mic, far))
    out = np.zeros_like(mics)
    echo = ctypes.c_void_p(library.speex_echo_state_init(frame, 16 * frame))
    suppressor = ctypes.c_void_p(library.speex_preprocess_state_init(frame, rate))
    library.speex_echo_ctl(echo, set_sample_rate, ctypes.byref(ctypes.c_int(rate)))
    library.speex_preprocess_ctl(suppressor, set_echo_state, echo)
    for rows in zip(mics, fars, out, strict=True):
        frames = [ctypes.c_void_p(row.ctypes.data) for row in rows]
        library.speex_echo_cancellation(echo, *frames)
        library.speex_preprocess_run(suppressor, frames[2])
    library.speex_preprocess_state_destroy(suppressor)
    library.speex_echo_state_destroy(echo)
    return out.ravel()[frame : frame + len(mic)] / np.float32(FULL_SCALE)

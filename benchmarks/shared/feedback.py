"""Acoustic feedback: the loudspeaker plays the canceller's own result, as in a microphone test."""

import numpy as np
from scipy.signal import fftconvolve

from diffaec.config import SAMPLE_RATE
from diffaec.live.stream import StreamBase

CHUNK, ECHO_DELAY = 256, 320
SECONDS, SETTLING = 8, 2 * SAMPLE_RATE
LOOPS = ((1.3, 256), (2, 480), (3, 1500))  # the amplifier's gain, and the samples that the playback is buffered for
MOST_DB = 3


def excess_db(stream: StreamBase, talker: np.ndarray, room: np.ndarray, gain: float, buffer: int) -> float:
    """The result's level over the talker's, once the stream has settled. Both microphone and loudspeaker clip at 1."""
    room = room / np.linalg.norm(room)
    hiss = 4e-5 * np.random.default_rng(0).standard_normal(len(talker))
    mic = np.pad(talker + hiss, (0, ECHO_DELAY + CHUNK + len(room)))
    far, out = np.zeros(len(talker) + buffer + CHUNK), np.zeros(len(talker))
    stream.reset()
    for at in range(0, len(talker) - CHUNK + 1, CHUNK):
        now = slice(at, at + CHUNK)
        echo = fftconvolve(far[now], room)
        mic[at + ECHO_DELAY :][: len(echo)] += echo
        out[now] = stream.process(mic[now].clip(-1, 1), far[now])
        far[at + buffer :][:CHUNK] = (gain * out[now]).clip(-1, 1)
    return float(10 * np.log10(np.square(out[SETTLING:]).sum() / np.square(talker[SETTLING:]).sum()))

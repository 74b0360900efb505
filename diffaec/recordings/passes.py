"""A recording through the canceller: forwards as a stream would, and then backwards in time.

Run backwards, the network sees each word's end before its start, and so errs elsewhere. The filter could not
follow a room backwards, so that pass gets the forward filter's error as its microphone, and its estimate as the
far end.
"""

from collections.abc import Callable

import numpy as np

from diffaec.config import SAMPLE_RATE
from diffaec.live.engine import Engine
from diffaec.recordings import spectra
from diffaec.recordings.spool import Reader, Spool

PIECE = 1 << 15  # samples
REHEARSAL = 8 * SAMPLE_RATE
BACKWARD_DELAYS = 3  # blocks
BACKWARD_REHEARSAL = 2 * SAMPLE_RATE  # that filter has little to learn
# The parts of a state that hold the last samples, which a rehearsal must not leave behind.
HISTORIES = (
    "mic",
    "error",
    "overlap",
    "played",
    "holes.shares",
    "delay.far_",
    "delay.shapes.far_",
    "delay.reverse.spectra",
    "adaptive.filter.far",
    "adaptive.loudspeaker.spectra",
)


def _run(engine: Engine, mic: Reader, far: Reader, start: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The result, a block late, and the filter's estimate (count, channels)."""
    mics = mic(start, count).T
    near, error = engine.run(mics, np.broadcast_to(far(start, count).T, mics.shape))
    return near.T, (mics - error).T


def rehearse(engine: Engine, mic: Reader, far: Reader, start: int, samples: int) -> None:
    """Let the canceller learn the room from a stretch, and forget that stretch's sound."""
    if count := samples // engine.block * engine.block:
        channels = _run(engine, mic, far, start, count)[0].shape[-1]
        cold = {name: array for name, array in engine.cold(channels).items() if name.startswith(HISTORIES)}
        engine.set(engine.get() | cold)


def forwards(
    engine: Engine, mic: Reader, far: Reader, samples: int, keep: Callable[[int, np.ndarray, np.ndarray], None]
) -> None:
    """Hands `keep` each piece's start, its result from one block before that, and its echo estimate."""
    piece, whole = max(1, PIECE // engine.block) * engine.block, samples + engine.block + -samples % engine.block
    for start in range(0, whole, piece):
        keep(start, *_run(engine, mic, far, start, min(piece, whole - start)))


def backwards(
    engine: Engine, mic: Reader, echo: Spool, samples: int, into: Spool, advance: Callable[[int], object]
) -> None:
    """`engine` must search few delays: backwards, a voice that returns in the far end would look like an echo."""
    block = engine.block

    def error_back(start: int, count: int) -> np.ndarray:
        return (mic(samples - start - count, count) - echo.read(samples - start - count, count))[::-1]

    def echo_back(start: int, count: int) -> np.ndarray:
        """A block ahead of the error, where the filter expects a far end."""
        return echo.read(samples - start - count - block, count)[::-1]

    def keep(start: int, near: np.ndarray, _: np.ndarray) -> None:
        into.write(samples - start + block - len(near), near[::-1])
        advance(len(near))

    engine.set(engine.cold(echo.width))
    rehearse(engine, error_back, echo_back, 0, min(BACKWARD_REHEARSAL, samples // 8))
    forwards(engine, error_back, echo_back, samples, keep)


def blend(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of two results' spectra: the geometric mean of their sizes, which either can bring to zero."""
    both = first + second
    return both * np.sqrt(
        np.sqrt(spectra.power(first)) * np.sqrt(spectra.power(second)) / (spectra.power(both) + 1e-20)
    )

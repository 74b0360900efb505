"""A recording through the canceller: forwards as a stream would, and for the band network also backwards in time.

Run backwards, the network sees each word's end before its start, and so errs elsewhere. The filter could not
follow a room backwards, so that pass gets the forward filter's error as its microphone, and its estimate as the
far end.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from diffaec.config import SAMPLE_RATE
from diffaec.layout import FAR_HISTORY, FAR_PEAK, MIC, MIC_HISTORY, PEAK, WEIGHTS, with_role
from diffaec.live.engine import Arrays, Engine
from diffaec.live.monitor import as_complex, learnt_paths
from diffaec.recordings import spectra
from diffaec.recordings.spool import Reader, Spool

PIECE = 1 << 15  # samples
REHEARSAL = 8 * SAMPLE_RATE
MOVED = 0.3  # of the filter's power
HINDSIGHT_SHARE = 0.1  # of the pieces at most, since each then costs three times as much
BACKWARD_DELAYS = 3  # blocks
BACKWARD_REHEARSAL = 2 * SAMPLE_RATE  # that filter has little to learn
CELL = 1 << 12  # samples
WARM_UP = 3  # cells that the network hears before its result counts
ALL_GONE, NO_ECHO = 1e-5, 1e-4  # shares of the microphone's energy, in the result and in the echo estimate


class Made(NamedTuple):
    """Each is (count, channels)."""

    near: np.ndarray  # a block late
    echo: np.ndarray  # the filter's estimate
    echo_only: np.ndarray  # a block late


def _run(engine: Engine, mic: Reader, far: Reader, start: int, count: int) -> Made:
    mics, fars = mic(start, count).T, far(start, count).T
    shape = (len(mics), 2, count) if engine.far_channels == 2 else mics.shape
    near, error, echo_only = engine.results(mics, np.broadcast_to(fars, shape))
    return Made(near.T, (mics - error).T, echo_only.T)


def rehearse(engine: Engine, mic: Reader, far: Reader, start: int, samples: int) -> None:
    """Let the canceller learn the room from a stretch, and then wind it back to the recording's start."""
    if count := samples // engine.block * engine.block:
        channels = _run(engine, mic, far, start, count).near.shape[-1]
        state, cold = engine.get(), engine.cold(channels)
        # The first samples may hold the echo of what was played before them.
        before = SAMPLE_RATE // engine.block * engine.block
        engine.set(state | with_role(cold, FAR_HISTORY))
        _run(engine, mic, far, -before, before)
        state |= with_role(engine.get(), FAR_HISTORY)
        engine.set(state | with_role(cold, MIC_HISTORY))


def _has_moved(before: Arrays, after: Arrays) -> bool:
    """Whether the first channel's filter has changed by much of what it is, where the far end has power."""
    old, new = (as_complex(state.__getitem__, WEIGHTS)[0] for state in (before, after))
    change, whole = (np.sum(spectra.power(weights) * after[FAR_PEAK.name][0]) for weights in (new - old, new))
    return bool(change > MOVED * whole or before[PEAK.name][0] != after[PEAK.name][0])


def _left_by(state: Arrays, mic: Reader, far: Reader, start: int, count: int) -> np.ndarray:
    """The energy in each block of what a state's filter, held still, leaves of the first channel."""
    taps, behind = learnt_paths(state.__getitem__, state, block := state[MIC.name].shape[-1])
    played = far(start - int(behind[0]) - taps.shape[-1], count + taps.shape[-1]).mean(-1)
    echo = np.fft.irfft(np.fft.rfft(played) * np.fft.rfft(taps[0], len(played)))[-count:]
    return np.square(mic(start, count)[:, 0] - echo).reshape(-1, block).sum(-1)


def _with_hindsight(engine: Engine, before: Arrays, mic: Reader, far: Reader, start: int, first_try: Made) -> Made:
    """A piece in which the echo path changed: learn the new one from what follows, and use it from the change on."""
    count, after = len(first_try.near), engine.get()
    _run(engine, mic, far, start + count, count)
    later = engine.get()
    old, new = (_left_by(state, mic, far, start, count) for state in (before, later))
    block = int(np.cumsum(np.append(0, old - new))[:-1].argmin())
    change = block * engine.block
    if new[block:].sum() >= 0.9 * np.square(mic(start, count) - first_try.echo)[change:, 0].sum():
        engine.set(after)
        return first_try
    engine.set(before)
    if change:
        _run(engine, mic, far, start, change)
    engine.set(later | with_role(engine.get(), MIC_HISTORY | FAR_HISTORY))
    rest = _run(engine, mic, far, start + change, count - change)
    return Made(*(np.concatenate([old[:change], new]) for old, new in zip(first_try, rest, strict=True)))


def forwards(
    engine: Engine,
    mic: Reader,
    far: Reader,
    samples: int,
    keep: Callable[[int, Made], None],
    hindsight: bool = False,
) -> None:
    """Hands `keep` each piece's start, and what was made of it."""
    piece, whole = max(1, PIECE // engine.block) * engine.block, samples + engine.block + -samples % engine.block
    allowance = 1.0

    def filter_now() -> Arrays:
        return {name: engine.peek(name) for name in (*WEIGHTS.stored_names, FAR_PEAK.name, PEAK.name)}

    for start in range(0, whole, piece):
        before = engine.get() if hindsight and allowance >= 1 and start + 2 * piece <= whole else None
        result = _run(engine, mic, far, start, min(piece, whole - start))
        if before and _has_moved(before, filter_now()):
            result, allowance = _with_hindsight(engine, before, mic, far, start, result), allowance - 1
        allowance = min(2, allowance + HINDSIGHT_SHARE)
        keep(start, result)


def _end_of_sound(mic: Reader, samples: int) -> int:
    """Where the digital silence begins with which a file may end. It would teach the canceller nothing of the room."""
    for stop in range(samples, 0, -PIECE):
        piece = mic(max(0, stop - PIECE), min(stop, PIECE))
        if len(changes := np.flatnonzero((piece != mic(samples - 1, 1)).any(-1))):
            return min(samples, max(0, stop - PIECE) + int(changes[-1]) + 2)
    return samples


def _worth_a_second_pass(mic: Reader, echo: Spool, first: Spool, samples: int, cell: int) -> np.ndarray:
    """For each cell, counted from the end: whether both an echo and a result are heard in it, or next to it."""
    energies = np.array(
        [
            [np.square(read(stop - cell, cell)).sum(0) for read in (mic, echo.read, first.read)]
            for stop in range(samples, 0, -cell)
        ]
    )
    heard, estimate, kept = energies.swapaxes(0, 1)
    both = ((kept > ALL_GONE * heard) & (estimate > NO_ECHO * heard)).any(-1)
    return np.convolve(both, np.ones(3))[1:-1] > 0


def backwards(
    engine: Engine, mic: Reader, echo: Spool, first: Spool, samples: int, into: Spool, advance: Callable[[int], object]
) -> None:
    """Where that could gain nothing, `into` gets the `first` pass's result.

    `engine` must search few delays: backwards, a voice that returns in the far end would look like an echo.
    """
    block, whole, samples = engine.block, samples, _end_of_sound(mic, samples)
    cell = max(1, CELL // block) * block
    worth = _worth_a_second_pass(mic, echo, first, samples, cell)

    def error_back(start: int, count: int) -> np.ndarray:
        return (mic(samples - start - count, count) - echo.read(samples - start - count, count))[::-1]

    def echo_back(start: int, count: int) -> np.ndarray:
        """A block ahead of the error, where the filter expects a far end."""
        return echo.read(samples - start - count - block, count)[::-1]

    for start in range(0, samples, PIECE):
        into.write(start, first.read(start, min(PIECE, samples - start)))
    engine.set(engine.cold(echo.width))
    rehearse(engine, error_back, echo_back, cell * int(worth.argmax()), min(BACKWARD_REHEARSAL, samples // 8))
    advance(whole - cell * int(worth.sum()))
    reached = 0
    for begin, end in (cell * np.flatnonzero(np.diff(worth, prepend=False, append=False))).reshape(-1, 2).tolist():
        first_heard, reached = max(reached, begin - WARM_UP * cell), end + block
        for start in range(first_heard, reached, 8 * cell):
            near = _run(engine, error_back, echo_back, start, min(8 * cell, reached - start)).near
            near = near[max(0, begin + block - start) :]
            into.write(samples - max(begin, start - block) - len(near), near[::-1])
            advance(len(near))


def blend(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of two results' spectra: the geometric mean of their sizes, which either can bring to zero."""
    both = first + second
    return both * np.sqrt(
        np.sqrt(spectra.power(first)) * np.sqrt(spectra.power(second)) / (spectra.power(both) + 1e-20)
    )

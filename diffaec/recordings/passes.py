"""A recording through the canceller: as a stream would run it, but with a rehearsal, and with hindsight at changes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from diffaec.config import SAMPLE_RATE
from diffaec.layout import FAR_HISTORY, FAR_PEAK, MIC, MIC_HISTORY, PEAK, WEIGHTS, with_role
from diffaec.live.engine import Arrays, Engine
from diffaec.live.monitor import as_complex, learnt_paths
from diffaec.recordings import spectra
from diffaec.recordings.spool import Reader

PIECE = 1 << 15  # samples
REHEARSAL = 8 * SAMPLE_RATE
MOVED = 0.3  # of the filter's power
HINDSIGHT_SHARE = 0.1  # of the pieces at most, since each then costs three times as much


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

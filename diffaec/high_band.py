"""The band above 8 kHz, which the canceller never sees: one formula, for NumPy's arrays and torch's tensors alike.

Each of a few bands of the microphone gets the product of two gains. The first is what the canceller left of the top
of its own band. It stops an echo that has nothing to do with the far end's treble, such as distortion, but a talker
opens it. The second closes where the band is no louder than the echo that the far end's same band predicts. The
delay and the gain of that echo are learnt from the frames that the canceller removed.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

EDGES = (500, 1500, 3000, 5000, 7250, 9000, 11000, 14000)  # the lower end of each band, in Hz
TOP = 3  # the canceller's highest band. Those below it only help to find the delay, and those above it get gains
HOPS_A_SECOND = 160  # at least
REACH_SECONDS, LAG_STEP = 2, 32  # the delay is sought within so long, rounded up to a multiple of so many hops
BEHIND = 2  # frames by which a stream knows the result later than the microphone
SPREAD = (0.3, 1.0, 0.4, 0.1, 0.1, 0.05)  # of an echo's power over the frames, from one before its peak
MEMORY = 0.997
MARGIN = 1.4  # by which the fourth root of a band's power must exceed the echo's, to keep half of its amplitude
LEAST_GAIN = 0.04  # the second gain brings the product no lower: a talker and comfort noise keep some treble
SUMS = 6  # of each band's regression
TINY = 1e-12
MOST_FRAMES = 128  # that are worked on at once

Array = Any
State = dict[str, Array]


def hop_at(rate: int, latency: float = math.inf) -> int:
    """A power of two. A frame of two hops must fit into a stream's `latency`, in samples."""
    return 1 << int(math.log2(min(rate / HOPS_A_SECOND, latency / 2)))


def passed_by(round_trip: Callable[[np.ndarray], np.ndarray], hop: int) -> np.ndarray:
    """For `HighBand`, from a function that resamples a signal to 16 kHz and back."""
    return np.abs(np.fft.rfft(round_trip(np.eye(1, 16 * hop, 8 * hop, np.float32)[0]), 16 * hop))[::8]


def _as_floats(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float32) if values.dtype.kind == "f" else values


def top_gain(near_power: Array, mic_power: Array) -> Array:
    """The share of the microphone's amplitude that the canceller kept."""
    return ((near_power + TINY**2) / (mic_power + TINY)).clip(None, 1) ** 0.5


def _slope(xy: Array, xx: Array, yy: Array, x: Array, y: Array, count: Array) -> Array:
    """Of y over x, from their sums; but 0 unless the two rise and fall together. A far end's hiss predicts nothing."""
    xy, xx, yy, x, y = (total / (count + 1e-6) for total in (xy, xx, yy, x, y))
    explained = (xy - x * y).clip(0, None) ** 2 / ((1.01 * xx - x * x) * (1.01 * yy - y * y) + TINY**2)
    return xy / (xx + TINY) * (3 * explained - 0.3).clip(0, 1) * count.clip(None, 1)  # less than a frame shows nothing


class HighBand:
    """Works on whole hops of signals (calls, time), with a state that it is given and changes.

    Args:
        rate: of all signals.
        passed: the share (hop + 1,) of each bin's amplitude that goes through the canceller instead.
        xp: `numpy` or `torch`.
        constant: from a NumPy array to one of those.
        gated: if false, the band passes unchanged, as it does in the linear filter's error.
    """

    def __init__(
        self,
        rate: int,
        passed: np.ndarray,
        xp: Any = np,
        constant: Callable[[np.ndarray], Array] = _as_floats,
        gated: bool = True,
    ) -> None:
        self._is_gated = gated
        self.hop, self._xp, self._constant = len(passed) - 1, xp, constant
        self._lags = -(-REACH_SECONDS * rate // (self.hop * LAG_STEP)) * LAG_STEP
        band = np.searchsorted(EDGES, np.arange(self.hop + 1) * rate / (2 * self.hop), "right") - 1
        self._window = constant(np.sin(np.pi * np.arange(2 * self.hop) / (2 * self.hop)))
        to_bands = 1.0 * (band[:, None] == np.arange(len(EDGES)))
        self._to_bands = dict.fromkeys(("far", "near"), constant(to_bands))
        self._to_bands["mic"] = constant(
            to_bands * np.where(band == TOP, passed**2, 1)[:, None]
        )  # as the canceller has it
        self._to_bins = constant((band.clip(TOP + 1) == np.arange(TOP + 1, len(EDGES))[:, None]) * (1 - passed))
        ages = np.arange(1, MOST_FRAMES + 1)[:, None] - np.arange(MOST_FRAMES + 1)
        self._fading = constant(np.where(ages >= 0, MEMORY ** ages.clip(0), 0))
        self._spread, self._count = constant(np.array(SPREAD)), constant(np.arange(MOST_FRAMES + len(SPREAD)))

    def initial_state(self, calls: int) -> State:
        bands, upper = len(EDGES), len(EDGES) - TOP - 1
        shapes = dict.fromkeys(("mic", "far", "near", "overlap"), (self.hop,)) | {
            "mic_powers": (2 * BEHIND, bands),
            "far_powers": (self._lags + len(SPREAD), bands),
            "far_changes": (bands, self._lags + BEHIND),
            "scores": (1, self._lags),
            "expected": (BEHIND, upper),
            "sums": (1, SUMS * upper),
        }
        return {name: self._constant(np.zeros((calls, *shape))) for name, shape in shapes.items()}

    def _after(self, state: State, name: str, rows: Array) -> Array:
        """The remembered rows, then `rows` (calls, frames, values); whose end is remembered in their place."""
        joined = self._xp.concatenate([state[name], rows], 1)
        state[name] = joined[:, rows.shape[1] :]
        return joined

    def _faded_sums(self, state: State, name: str, rows: Array) -> Array:
        frames = rows.shape[1]
        sums = self._fading[:frames, : frames + 1] @ self._xp.concatenate([state[name], rows], 1)
        state[name] = sums[:, -1:]
        return sums

    def _analyse(self, state: State, name: str, signal: Array) -> tuple[Array, Array]:
        """The spectra (calls, frames, bins) that end with each hop, and their powers in the bands."""
        hops = self._after(state, name, signal).reshape(len(signal), -1, self.hop)
        frames = self._xp.concatenate([hops[:, :-1], hops[:, 1:]], -1)
        spectra = self._xp.fft.rfft(frames * (2 * self.hop * self._window), norm="forward")  # NumPy's fast way
        return spectra, (spectra.real**2 + spectra.imag**2) @ self._to_bands[name]

    def far_powers(self, state: State, far: Array) -> Array:
        """(calls, frames, bands), for `process`."""
        return self._analyse(state, "far", far)[1]

    def _lag(self, state: State, mics: Array, fars: Array, removed: Array) -> Array:
        """At which the far end has lately risen and fallen most like the removed echo, counted from the longest."""

        def changes(now: Array, before: Array) -> Array:
            return (now - before) / (now + before + TINY)

        calls, frames, _ = removed.shape
        heard = removed * changes(mics[:, BEHIND:-BEHIND], mics[:, : -2 * BEHIND])
        newest = changes(fars[:, -frames:], fars[:, -frames - BEHIND : -BEHIND]).swapaxes(1, 2)
        played = self._xp.concatenate([state["far_changes"], newest], -1)
        state["far_changes"], products = played[..., frames:], (heard @ played[..., : 1 - BEHIND]).reshape(calls, -1)
        # Rows that are one longer shift each frame's products by one more, so that a column is one lag.
        by_lag = self._xp.concatenate([products, products[:, :frames]], 1).reshape(calls, frames, -1)
        return self._faded_sums(state, "scores", by_lag[..., 1 : self._lags + 1]).argmax(-1)

    def _gains(self, state: State, mic: Array, far: Array, near: Array) -> Array:
        """(calls, frames, upper bands), from the three signals' powers in the bands."""
        calls, frames, _ = mic.shape
        mics, fars = self._after(state, "mic_powers", mic), self._after(state, "far_powers", far)
        top = mics[:, BEHIND:-BEHIND, TOP, None]
        kept = top_gain(near[..., TOP, None], top)
        removed = (1 - kept) ** 4 * top / (top + TINY)  # the silence before a call teaches nothing

        peaks = self._lag(state, mics, fars, removed) + self._count[:frames] + len(SPREAD) + 1
        places = (peaks[..., None] + 1 - self._count[: len(SPREAD)]).swapaxes(1, 2)
        places = self._xp.minimum(places, self._count[:frames] + fars.shape[1] - frames).swapaxes(1, 2)
        played = self._spread @ fars[self._constant(np.arange(calls))[:, None, None], places][..., TOP + 1 :]

        # Least squares on fourth roots, which no single loud frame can decide.
        expected, heard = (played + TINY) ** 0.25, (mics[:, BEHIND:, TOP + 1 :] + TINY) ** 0.25
        x, y = self._after(state, "expected", expected)[:, :frames], heard[:, :frames]
        terms = self._xp.concatenate([x * y, x * x, y * y, x, y, x**0], -1)
        sums = self._faded_sums(state, "sums", removed * terms).reshape(calls, frames, SUMS, -1)
        echo = expected * _slope(*(sums[:, :, index] for index in range(SUMS)))
        gated = kept / (1 + (MARGIN * echo / heard[:, BEHIND:]).clip(None, 10) ** 16)
        return self._xp.maximum(gated, kept.clip(None, LEAST_GAIN)) if self._is_gated else self._xp.ones_like(gated)

    def process(self, state: State, mic: Array, far_powers: Array, near: Array) -> Array:
        """What to add to the result `near` one hop later. `mic` and the far end are `BEHIND` hops ahead of it."""
        pieces = []
        for first in range(0, far_powers.shape[1], MOST_FRAMES):
            part = slice(first * self.hop, (first + MOST_FRAMES) * self.hop)
            spectra, powers = self._analyse(state, "mic", mic[:, part])
            far, left = far_powers[:, first : first + MOST_FRAMES], self._analyse(state, "near", near[:, part])[1]
            frames = (
                self._xp.fft.irfft(spectra * (self._gains(state, powers, far, left) @ self._to_bins)) * self._window
            )
            newer, older = (half.reshape(len(mic), -1) for half in (frames[..., : self.hop], frames[..., self.hop :]))
            pieces.append(newer + self._after(state, "overlap", older)[:, : -self.hop])
        return self._xp.concatenate(pieces, 1)

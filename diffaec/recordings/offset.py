"""How far apart two recordings are: the lag at which the far end shows up in the microphone.

Unlike the canceller's own tracker this looks ahead, and both ways, so it suits files and not live calls.
"""

from dataclasses import dataclass

import numpy as np

from diffaec.config import SAMPLE_RATE
from diffaec.recordings.reading import Recording

REACH = 23 * SAMPLE_RATE // 2  # 10 s between the starts, the echo's own second, and a margin
SEGMENT = (1 << 19) - 2 * REACH  # of the microphone, about 10 s
FRAME = 512
FOUND = 7.5  # deviations above chance; unrelated recordings reach about 6
CERTAIN = 20.0


@dataclass(frozen=True)
class Offset:
    samples: int  # at 16 kHz; positive if the microphone is the later
    strength: float  # the correlation's peak, in deviations of chance
    backwards: bool  # the room's response runs back in time, as when the two are swapped
    identical: bool


def _whiten(signal: np.ndarray) -> np.ndarray:
    """Flatten the level over time and frequency, so that no loud syllable or hum decides the correlation."""
    hop, window = FRAME // 2, np.sqrt(np.hanning(FRAME + 1)[:-1]).astype(np.float32)
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(signal, (hop, FRAME)), FRAME)[::hop]
    spectra = np.fft.rfft(frames * window)
    magnitude = np.abs(spectra)
    spectra /= magnitude + 0.1 * magnitude.mean(0) + 1e-4 * magnitude.mean() + 1e-12
    spectra[:, :4] = spectra[:, FRAME * 5 // 16 :] = 0  # 125 Hz to 5 kHz
    frames = np.fft.irfft(spectra) * window
    return (frames[:-1, hop:] + frames[1:, :hop]).ravel()[: len(signal)]


def _correlate(mic: np.ndarray, far: np.ndarray) -> np.ndarray:
    """For lags from -REACH to REACH, given `far` from REACH before `mic` to REACH after it."""
    spectrum = np.fft.rfft(far) * np.fft.rfft(mic, len(far)).conj()
    return np.fft.irfft(spectrum, len(far))[2 * REACH :: -1]


def _in_deviations(correlation: np.ndarray) -> np.ndarray:
    """Over the chance level near each lag, which depends on how much sound overlaps there."""
    cell = SAMPLE_RATE // 20
    cells = np.pad(correlation, (0, -len(correlation) % cell)).reshape(-1, cell)
    spread = np.sqrt(np.mean(cells**2, -1))
    local = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(spread, 7, "reflect"), 15), -1)
    return correlation / np.maximum(local, 0.4 * local.max() + 1e-12).repeat(cell)[: len(correlation)]


def _runs_backwards(scores: np.ndarray, peak: int) -> bool:
    direct, tail = SAMPLE_RATE // 500, SAMPLE_RATE // 25
    before, after = scores[max(0, peak - tail) : max(0, peak - direct)], scores[peak + direct : peak + tail]
    return float(np.sum(before**2)) > 1.2 * float(np.sum(after**2))


def find_offset(mic: Recording, far: Recording) -> Offset | None:
    """The lag in the earliest stretch that shows it clearly, or None if there is no trace of an echo."""
    mics, fars = mic.mono(), far.mono(start=REACH)
    window, best = fars.read(2 * REACH)[:, 0], None
    total = np.zeros(2 * REACH + 1, np.float32)
    for _ in range(0, max(1, int(mic.seconds * SAMPLE_RATE)), SEGMENT):
        heard = mics.read(SEGMENT)[:, 0]
        window = np.concatenate([window[-2 * REACH :], fars.read(SEGMENT)[:, 0]])
        if not (heard.any() and window.any()):
            continue
        # A fading sum: weak echo needs several segments, but drifting clocks smear a long one.
        total = 0.7 * total + _correlate(_whiten(heard), _whiten(window))
        scores = _in_deviations(total)
        peak = int(np.abs(scores).argmax())
        strength = float(abs(scores[peak]))
        if strength > (best.strength if best else FOUND):
            played = window[2 * REACH - peak :][:SEGMENT].astype(np.float64)
            likeness = abs(heard @ played) / (np.linalg.norm(heard) * np.linalg.norm(played) + 1e-20)
            best = Offset(
                peak - REACH,
                strength,
                _runs_backwards(scores, peak),
                bool(likeness > 0.99 and abs(peak - REACH) < 2),
            )
        if strength > CERTAIN:
            break
    return best

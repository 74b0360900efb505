"""The offset between two recordings at one moment, to a fraction of a sample, given it to a frame or two."""

from dataclasses import dataclass

import numpy as np

from diffaec.recordings.spectra import rfft, whiten
from diffaec.recordings.spool import Reader

REACH = 1024  # lags to either side; the peak is sought in the inner part, and the rest shows the room
SEARCHED = 384
SEGMENT = (1 << 14) - 2 * REACH  # 0.9 s, over which 500 ppm move the echo by 7 samples
DIRECT, ARRIVAL = 32, 96
FOUND = 7.0  # deviations above chance


@dataclass(frozen=True, slots=True)
class Offset:
    at: float  # the sample of the far end, at 16 kHz
    samples: float  # positive if the microphone is the later
    strength: float  # the correlation's peak, in deviations of chance; negative if the echo is upside down
    before: float  # the correlation's power over 40 ms before the peak, likewise
    after: float  # and after it, where a room's response lies
    identical: bool


def _ringing(scores: np.ndarray) -> float:
    """Their mean power without the strongest arrival, which may be the direct sound of a second loudspeaker."""
    powers = np.square(scores)
    return float(powers.sum() - np.convolve(powers, np.ones(ARRIVAL)).max()) / (len(powers) - ARRIVAL)


def find_offset(mic: Reader, far: Reader, start: int, count: int, guess: int) -> Offset | None:
    """Of at most SEGMENT samples of the far end; None if they leave no trace near `guess`."""
    played, heard = far(start, count), mic(start + guess - REACH, count + 2 * REACH)
    if not (played.any() and heard.any()):
        return None
    size, white = SEGMENT + 2 * REACH, whiten(played)
    correlation = np.fft.irfft(rfft(whiten(heard), size) * rfft(white, size).conj())[: 2 * REACH + 1]
    scores = correlation / (1.48 * np.median(np.abs(correlation)) + 1e-20)
    peak = REACH - SEARCHED + int(np.abs(scores[REACH - SEARCHED : REACH + SEARCHED]).argmax())
    if abs(scores[peak]) < FOUND:
        return None
    left, top, right = scores[peak - 1 : peak + 2] * np.sign(scores[peak])
    fraction = np.clip((left - right) / min(2 * (left - 2 * top + right), -1e-9), -0.5, 0.5)
    tail, lag, energies = REACH - SEARCHED, guess + peak - REACH, np.square(white)
    same = heard[peak : peak + count]
    return Offset(
        at=start + float(energies @ np.arange(count, dtype=np.float32) / energies.sum()),
        samples=lag + float(fraction),
        strength=float(scores[peak]),
        before=_ringing(scores[peak - tail : peak - DIRECT]),
        after=_ringing(scores[peak + DIRECT + 1 : peak + tail + 1]),
        identical=bool(abs(lag) < 2 and abs(same @ played) > 0.99 * np.linalg.norm(same) * np.linalg.norm(played)),
    )

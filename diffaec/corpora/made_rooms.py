"""Room responses of decaying noise, for those who have speech but no measured rooms."""

import numpy as np

from diffaec.config import SAMPLE_RATE

BANDS = np.array([0, 250, 1000, 4000, 8000])  # in Hz; each has a T60 of its own
FIRST_SAMPLE = 48


def made_room(rng: np.random.Generator, samples: int) -> np.ndarray:
    """A direct path, a few reflections, and a tail with a T60 of 0.15 to 1.2 s that is shorter in the treble."""
    t60, time = 0.15 * 8 ** rng.uniform(), np.arange(samples - FIRST_SAMPLE) / SAMPLE_RATE
    noise, hertz = np.fft.rfft(rng.standard_normal(len(time))), np.fft.rfftfreq(len(time), 1 / SAMPLE_RATE)
    tail = np.zeros(len(time))
    for band, share in zip(np.eye(len(BANDS)), np.sort(rng.uniform(0.6, 1.2, len(BANDS)))[::-1], strict=True):
        tail += np.fft.irfft(noise * np.interp(hertz, BANDS, band), len(time)) * 10 ** (-3 * time / (share * t60))
    tail *= np.minimum(1, time / rng.uniform(0.003, 0.02))
    response = tail / np.linalg.norm(tail) * 10 ** (rng.uniform(-10, 5) / 20)
    response[rng.integers(16, 400, 6)] += rng.uniform(-0.35, 0.35, 6)
    response[0] = 1
    return np.pad(response / np.linalg.norm(response), (FIRST_SAMPLE, 0)).astype(np.float32)

"""Short-time spectra in NumPy, and the shapes by which two recordings are compared."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

HOP = 256
WINDOW = np.sin(np.pi * np.arange(2 * HOP) / (2 * HOP)).astype(np.float32)
BANDS = 48  # pairs of bins from 250 to 3250 Hz, where small loudspeakers work
CONTEXT = 4  # frames to either side, from whose mean a shape differs


def rfft(signal: np.ndarray, size: int | None = None) -> np.ndarray:
    """Without a `norm`, NumPy transforms float32 by way of float64, which takes several times as long."""
    return np.fft.rfft(signal, size, norm="forward") * (size or signal.shape[-1])


def analyse(signal: np.ndarray) -> np.ndarray:
    """(..., (frames + 1) * HOP) -> (..., frames, bins)."""
    return rfft(sliding_window_view(signal, 2 * HOP, -1)[..., ::HOP, :] * WINDOW)


def synthesise(spectra: np.ndarray) -> np.ndarray:
    """The samples (..., (frames - 1) * HOP) that two frames cover."""
    frames = np.fft.irfft(spectra).astype(np.float32, copy=False) * WINDOW
    return (frames[..., :-1, HOP:] + frames[..., 1:, :HOP]).reshape(*spectra.shape[:-2], -1)


def power(spectra: np.ndarray) -> np.ndarray:
    return spectra.real**2 + spectra.imag**2


def shapes(powers: np.ndarray) -> np.ndarray:
    """How each frame (frames, bins) differs from its neighbours, as a vector (frames, BANDS) of at most length 1.

    No level, equaliser, distortion or drift changes that much; faint frames give short vectors.
    """
    bands = powers[:, 8 : 8 + 2 * BANDS : 2] + powers[:, 9 : 8 + 2 * BANDS : 2]
    logs = np.log(bands + 0.003 * bands.mean(0) + 1e-4 * bands.mean() + 1e-12)
    around = sliding_window_view(np.pad(logs, ((CONTEXT, CONTEXT), (0, 0)), "edge"), len(logs), 0)
    changes = logs - around.mean(0).T
    changes -= changes.mean(-1, keepdims=True)
    return changes / np.sqrt(np.square(changes).sum(-1, keepdims=True) + 4)


def whiten(signal: np.ndarray) -> np.ndarray:
    """Flatten the level over time and frequency, so that no loud syllable or hum decides a correlation."""
    spectra = analyse(np.pad(signal, (HOP, HOP + -len(signal) % HOP)))
    magnitude = np.abs(spectra)
    spectra /= magnitude + 0.1 * magnitude.mean(0) + 1e-4 * magnitude.mean() + 1e-12
    spectra[:, :4] = spectra[:, 160:] = 0  # 125 Hz to 5 kHz
    return synthesise(spectra)[: len(signal)]

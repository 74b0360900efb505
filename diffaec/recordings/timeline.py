"""What happened in a call, pooled into a fixed number of columns so that memory does not grow with length."""

import numpy as np

from diffaec.config import SAMPLE_RATE

MOST_COLUMNS = 1200
INAUDIBLE_DB = 60.0  # a greater reduction means no more to a listener
FAR, MIC, NEAR = range(3)


class Timeline:
    def __init__(self, blocks: int, block: int) -> None:
        self._per_column = -(-blocks // MOST_COLUMNS)
        columns = -(-blocks // self._per_column)
        self.column_seconds = self._per_column * block / SAMPLE_RATE
        self.spectra = np.zeros((3, columns, block + 1))  # mean power of FAR, MIC and NEAR
        self.delay = np.full(columns, np.nan)  # seconds
        self._blocks = 0

    def add(self, powers: np.ndarray, delay: float) -> None:
        """The next blocks' powers (3, blocks, bins), NEAR's one block late, and the echo's delay at their end."""
        blocks = self._blocks + np.arange(powers.shape[1])
        for row, late in ((FAR, 0), (MIC, 0), (NEAR, 1)):
            np.add.at(self.spectra[row], (blocks - late).clip(0) // self._per_column, powers[row] / self._per_column)
        self.delay[blocks // self._per_column] = delay
        self._blocks += powers.shape[1]

    def far_is_active(self) -> np.ndarray:
        """For each column, whether the far end is within 25 dB of its loud passages."""
        level = self.spectra[FAR].sum(-1)
        return level > max(np.percentile(level, 98) * 10**-2.5, 1e-5)

    def reduction_over_time(self, seconds: float = 0.5) -> np.ndarray:
        """Microphone over output in dB, up to 60, for each column: averaged over `seconds` around it."""
        width = max(1, min(len(self.delay), round(seconds / self.column_seconds)))
        mic, near = (np.convolve(self.spectra[row].sum(-1), np.ones(width), "same") + 1e-9 for row in (MIC, NEAR))
        return np.minimum(10 * np.log10(mic / near), INAUDIBLE_DB)

    def reduction(self) -> float | None:
        """Microphone over output in dB: the median while the far end is active.

        A ratio of sums would say little about the echo, since a few words of the near end would dominate it.
        """
        active = self.far_is_active()
        if not active.any():
            return None
        return float(np.median(self.reduction_over_time()[active]))

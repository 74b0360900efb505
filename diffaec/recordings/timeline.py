"""A call's spectrograms, pooled into a fixed number of columns so that memory does not grow with length."""

import numpy as np

from diffaec.config import SAMPLE_RATE

MOST_COLUMNS = 1200
FAR, MIC, NEAR = range(3)


class Timeline:
    def __init__(self, blocks: int, block: int) -> None:
        self._per_column = -(-blocks // MOST_COLUMNS)
        self.column_seconds = self._per_column * block / SAMPLE_RATE
        self.spectra = np.zeros((3, -(-blocks // self._per_column), block + 1))  # mean power of FAR, MIC and NEAR
        self._blocks = 0

    def add(self, powers: np.ndarray) -> None:
        """The next blocks' powers (3, blocks, bins)."""
        columns, firsts = np.unique((self._blocks + np.arange(powers.shape[1])) // self._per_column, return_index=True)
        self.spectra[:, columns] += np.add.reduceat(powers, firsts, 1) / self._per_column
        self._blocks += powers.shape[1]

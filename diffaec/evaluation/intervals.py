"""Means over calls and training seeds, with 95 % intervals by the bootstrap."""

import warnings
from typing import NamedTuple

import numpy as np

DRAWS = 2000


class Estimate(NamedTuple):
    mean: float
    low: float
    high: float

    def text(self, digits: int = 2, sign: str = "") -> str:
        mean, low, high = (f"{value:{sign}.{digits}f}" for value in self)
        return "" if np.isnan(self.mean) else mean if np.isnan(self.low) else f"{mean} [{low}, {high}]"


def estimate(values: np.ndarray) -> Estimate:
    """Of (seeds, calls), with NaN where a call has none. Both are drawn anew, so the seeds' spread counts too.

    Of (measures, seeds, calls), it is the mean of the measures' means. One value alone has no interval.
    """
    values = values.reshape(-1, *values.shape[-2:])
    values = values[..., ~np.isnan(values).all((0, 1))]
    rng, (_, seeds, calls) = np.random.default_rng(0), values.shape
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a draw may hold no call of some measure
        mean = float(np.nanmean(values, (1, 2)).mean())
        if seeds * calls < 2 or np.isnan(mean):
            return Estimate(mean, np.nan, np.nan)
        draws = zip(
            rng.integers(seeds, size=(DRAWS, seeds, 1)), rng.integers(calls, size=(DRAWS, 1, calls)), strict=True
        )
        means = [np.nanmean(values[:, rows, columns], (1, 2)).mean() for rows, columns in draws]
        return Estimate(mean, *map(float, np.nanpercentile(means, [2.5, 97.5])))

"""Means over calls and training seeds, with 95 % intervals."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit


class Estimate(NamedTuple):
    mean: float
    low: float
    high: float

    def text(self, digits: int = 2, sign: str = "") -> str:
        mean, low, high = (f"{value:{sign}.{digits}f}" for value in self)
        return "" if np.isnan(self.mean) else mean if np.isnan(self.low) else f"{mean} [{low}, {high}]"


def _half_width(values: np.ndarray) -> float:
    """Of the mean of (seeds, calls), by the analysis of variance of two crossed random factors.

    The mean's variance is (MS_seeds + MS_calls - MS_residual) / (seeds * calls). Its two parts each have a t value of
    their own, and these are weighted as Cochran and Cox do: Satterthwaite's single one covers 88 % with two seeds.
    """
    if 1 in values.shape:
        return float(stdtrit(values.size - 1, 0.975) * values.std(ddof=1) / np.sqrt(values.size))
    (seeds, calls), by_seed, by_call = values.shape, values.mean(1), values.mean(0)
    residual = np.square(values - by_seed[:, None] - by_call + values.mean()).sum() / ((seeds - 1) * (calls - 1))
    parts = np.array([calls * by_seed.var(ddof=1), max(0, seeds * by_call.var(ddof=1) - residual)]) / values.size
    return float(stdtrit([seeds - 1, calls - 1], 0.975) @ parts / np.sqrt(parts.sum())) if parts.any() else 0.0


def estimate(values: np.ndarray) -> Estimate:
    """Of (seeds, calls), over the calls that have a value, and not NaN, for every seed. One value has no interval.

    Of (measures, seeds, calls), it is the mean of the measures' means, each over its own calls.
    """
    values = values.reshape(-1, *values.shape[-2:]).astype(float)
    known = ~np.isnan(values).any(1, keepdims=True)
    counts, calls = known.sum(-1, keepdims=True), int(known.any(0).sum())
    if not counts.all():
        return Estimate(np.nan, np.nan, np.nan)
    means = np.where(known, values, 0).sum(-1, keepdims=True) / counts
    # What each call adds to the mean of means, scaled so that the calls' spread is that of the whole.
    scale = np.sqrt(calls * (calls - 1) / np.maximum(1, counts * (counts - 1)))
    pooled = (means + np.where(known, values - means, 0) * scale).mean(0)[:, known.any(0)[0]]
    mean, half = float(means.mean()), _half_width(pooled) if pooled.size > 1 else np.nan
    return Estimate(mean, mean - half, mean + half)

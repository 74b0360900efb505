import numpy as np
import pytest
import scipy.stats

from diffaec.evaluation.intervals import estimate


def coverage(draw, trials=3000):
    return np.mean([found.low <= 0 <= found.high for found in (estimate(draw()) for _ in range(trials))])


@pytest.mark.slow
@pytest.mark.parametrize("of_calls", [0.0, 0.5])
@pytest.mark.parametrize("calls", [8, 100])
@pytest.mark.parametrize("seeds", [2, 3, 5])
def test_intervals_cover_95_percent(seeds, calls, of_calls):
    rng = np.random.default_rng(0)

    def draw():
        return rng.normal(0, 0.5, (seeds, 1)) + rng.normal(0, of_calls, calls) + rng.normal(0, 0.5, (seeds, calls))

    assert 0.93 <= coverage(draw, 10000) <= 0.97


@pytest.mark.slow
def test_the_interval_of_a_mean_of_measures_on_other_calls_covers_95_percent():
    rng, values = np.random.default_rng(0), np.full((4, 1, 36), np.nan)

    def draw():
        values[0, :, :8], values[1:3, :, 8:30] = (
            rng.normal(0, 1, 8),
            rng.normal(0, 1, (2, 1, 22)) + rng.normal(0, 1, 22),
        )
        values[3, :, 30:] = rng.normal(0, 1, 6)
        return values + np.array([3, -1, -1, -1])[:, None, None]

    assert 0.93 <= coverage(draw) <= 0.97


def test_with_one_seed_or_equal_seeds_it_is_students_interval():
    values = np.random.default_rng(0).standard_normal(8)
    expected = (values.mean(), *scipy.stats.ttest_1samp(values, 0).confidence_interval())
    for grid in (values[None], values[:, None], np.tile(values, (3, 1)), np.r_[values, np.nan][None]):
        assert estimate(grid) == pytest.approx(expected)
    assert np.isnan(estimate(values[None, :1]).low)

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from ipcsurv.models.population._beran import CensoredSample, StepDistributions
from ipcsurv.models.population._beran_bandwidths import _RESIDUAL_MULTIPLES, distribution_bandwidth, spread
from ipcsurv.models.population._bootstrap import SmoothLaw, _outside, fitted_world
from ipcsurv.models.population._limits import beta_limits, effective_size
from ipcsurv.models.population._prediction import Fit, find_lattice, locate_sample


def test_the_limits_are_jeffreys():
    found = beta_limits(np.array([0, 0.25, 1]), np.full(3, 20.0), 0.9)
    inner = stats.beta.ppf([[0.05], [0.95]], [0.5, 5.5, 20.5], [20.5, 15.5, 0.5])
    assert_allclose(found, [[0, *inner[0, 1:]], [*inner[1, :2], 1]])


def test_the_gain_over_the_sample_fades_in_the_tails():
    time, share = np.arange(1.0, 21), np.array([0.5, 0.5, 0.9, 0])
    mse = share * (1 - share) / [100, 10, 100, 1]
    found = effective_size(share, mse, np.full(4, 6.0), CensoredSample.ordered(time, time > 0, time), 100)
    assert_allclose(found, [100, 10, 25 * 4**0.36, 15 / 0.8])


def test_draws_follow_the_smoothed_curve():
    law = SmoothLaw(StepDistributions(np.array([0.0, 1, 5]), np.array([0.2, 0.7, 1])), 1.5)
    draws = law.draw(np.random.default_rng(0), 20_000)
    assert stats.kstest(draws, lambda values: law.steps.smooth_cdf(values, 1.5)).pvalue > 0.01


def test_censoring_is_the_reverse_kaplan_meier_with_its_remainder_never_censored():
    sample = CensoredSample.ordered(
        np.array([1.0, 2, 2, 3, 4]), np.array([0, 1, 0, 1, 1], bool), np.arange(5.0)
    )
    steps = fitted_world(Fit(sample, np.empty(0), 5, (1, 9)), sample.x).censoring.steps
    assert_allclose(steps.cdf(np.array([1, 2, 1e300])), [1 / 5, 1 - 4 / 5 * 2 / 3, 1 - 4 / 5 * 2 / 3])


@pytest.mark.parametrize("seed", range(3))
def test_the_residuals_bandwidth_minimises_a_plain_loop(seed):
    rng = np.random.default_rng(seed)
    values, observed = np.sort(rng.normal(size=15)), rng.random(15) < 0.8
    grid, widths = np.linspace(values[0], values[-1], 30), _RESIDUAL_MULTIPLES * spread(values[observed])
    criterion = np.zeros(len(widths))
    for j in np.flatnonzero(observed):
        rest, seen = np.delete(values, j), np.delete(observed, j)
        heights = stats.ecdf(stats.CensoredData(rest[seen], right=rest[~seen])).cdf.evaluate(rest)
        jumps = np.diff([0, *heights[:-1], 1])
        for i, width in enumerate(widths):
            curve = jumps @ stats.beta.cdf(grid, 4, 4, rest[:, None] - width, 2 * width)
            criterion[i] += np.sum(((values[j] <= grid) - curve) ** 2)
    assert distribution_bandwidth(values, observed) == widths[criterion.argmin()]


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        ([2, 4, 4, 10], 2),
        ([0.1, 0.2, 0.2, 0.7], 0.1),
        ([1, 2, 3, 4], None),
        ([1, 1, 2.23, 3.17], None),
        ([2, 2, 5, 7, 10], 1),
        ([0.5, 1.5, 1.5, 3.5], 1),
        ([1, 1, 2], 1),
        ([0.5, *range(1, 9), *range(1, 9)], 1),
    ],
)
def test_the_recording_unit(times, unit):
    lattice = find_lattice(np.array(times, dtype=float))
    assert (lattice and lattice.unit) == pytest.approx(unit)


@pytest.mark.parametrize("seed", range(10))
def test_the_sample_is_taken_out_of_the_population_exactly(seed):
    rng = np.random.default_rng(seed)
    population = np.sort(rng.integers(0, 12, 30)).astype(float)
    units = np.sort(rng.choice(30, rng.integers(1, 31), replace=False))
    places = locate_sample(population, population[units] + rng.choice([-1e-9, 0, 1e-9]))
    assert_array_equal(np.delete(population, places), np.delete(population, units))
    assert_array_equal(_outside(units, 30), np.delete(np.arange(30), units))


def test_a_large_remainder_is_thinned_evenly():
    units = np.arange(0, 3000, 3)
    assert_array_equal(_outside(units, 11_000), np.delete(np.arange(11_000), units)[2::5])

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ipcsurv.models.intervals import _npmle
from ipcsurv.models.intervals._innermost import Ranges, innermost_times
from ipcsurv.models.intervals._npmle import npmle, reweighted
from tests.censored_times import SCHEMES, one_event


def incidence(ranges):
    cells = np.arange(ranges.n)
    return (ranges.low[:, None] <= cells) & (cells < ranges.high[:, None])


def assert_is_maximum(left, right, weights, starts, ends, masses):
    """Check Kuhn and Tucker's conditions at every point of the line, from the raw intervals."""

    def holds(points):
        return ((left[:, None] < points) | (left == right)[:, None] & (left[:, None] == points)) & (
            points <= right[:, None]
        )

    gradient = (weights / (holds(ends) @ masses)) @ holds(np.unique(right)) / weights.sum()
    assert masses.min() >= 0
    assert masses.sum() == pytest.approx(1, abs=1e-12)
    assert gradient.max() < 1 + 2e-9
    assert (starts <= ends).all() and (ends[:-1] <= starts[1:]).all()


def test_innermost_intervals_respect_open_and_closed_ends():
    left, right = np.array([[-np.inf, 1], [1, 3], [2, 5], [3, 3], [3, 6], [6, np.inf]]).T
    starts, ends, ranges = innermost_times(left, right)
    assert_array_equal([starts, ends], [[-np.inf, 3, 3, 6], [1, 3, 5, np.inf]])
    assert_array_equal([ranges.low, ranges.high], [[0, 1, 1, 1, 2, 3], [1, 2, 3, 2, 3, 4]])


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("n", [1, 2, 7, 40, 600])
def test_the_maximum_is_reached(scheme, n):
    for seed in range(2 if n > 100 else 6):
        rng = np.random.default_rng(seed)
        (left, right), weights = one_event(rng, n, scheme), rng.lognormal(0, 1.5, n)
        starts, ends, ranges = innermost_times(left, right)
        found = npmle(ranges, weights)
        assert found.converged and found.rounds < 30
        assert_is_maximum(left, right, weights, starts, ends, found.masses)
        assert found.loglik == pytest.approx(weights @ np.log(incidence(ranges) @ found.masses), abs=1e-9)


def test_it_leaves_a_point_at_which_self_consistency_stalls():
    """The example of Gentleman and Geyer (1994)."""
    *_, ranges = innermost_times(np.array([0.0, 1, 1, 0, 0, 2]), np.array([1.0, 3, 3, 2, 2, 3]))
    stalled, table = np.array([0.5, 0, 0.5]), incidence(ranges)
    assert_allclose(stalled * (table / (table @ stalled)[:, None]).mean(axis=0), stalled)
    for start in (None, stalled):
        assert_allclose(npmle(ranges, np.ones(6), start).masses, 1 / 3, atol=1e-10)


def test_a_mass_that_only_tends_to_zero_is_zero():
    # The middle cell's gradient is exactly one at the maximum, which self-consistency nears as 1 / steps.
    *_, ranges = innermost_times(np.array([0.0, 1, 0, 2]), np.array([1.0, 3, 2, 3]))
    found = npmle(ranges, np.ones(4))
    assert found.masses[1] == 0
    assert_allclose(found.masses, [0.5, 0, 0.5], atol=1e-10)


@pytest.mark.parametrize("spread", [3, 6])
def test_wild_weights_and_heavy_ties_do_not_stall_it(spread):
    for seed in (153, 673, *range(20)):
        rng = np.random.default_rng(seed)
        n, span = rng.choice([3, 6, 12, 30, 100, 400]), rng.choice([4, 10, 50, 5000])
        left = rng.integers(0, span, n).astype(float)
        right = left + rng.integers(0, max(2, span // rng.choice([1, 3, 20])), n)
        right[rng.random(n) < rng.choice([0, 0.3, 0.8])] = np.inf
        right = np.where(rng.random(n) < rng.choice([0, 0.1]), left, right)
        starts, ends, ranges = innermost_times(left, right)
        weights = rng.lognormal(0, spread, n)
        assert_is_maximum(left, right, weights, starts, ends, npmle(ranges, weights).masses)


def test_conjugate_gradients_agree_with_the_direct_solver(monkeypatch):
    rng = np.random.default_rng(1)
    *_, ranges = innermost_times(*one_event(rng, 300, "partly exact"))
    weights, answers = rng.uniform(1, 5, 300), []
    for work in (0, np.inf):
        monkeypatch.setattr(_npmle, "_BANDED_WORK", work)
        answers.append(npmle(ranges, weights).masses)
    assert_allclose(*answers, atol=1e-9)


def test_tiny_weights_keep_their_masses():
    weights = 10.0 ** np.random.default_rng(0).uniform(-12, 0, 50)
    found = npmle(Ranges(np.arange(50), np.arange(1, 51), 50), weights)
    assert found.converged
    assert_allclose(found.masses, weights / weights.sum(), rtol=1e-8)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_replicate_is_a_maximum_for_its_own_weights(scheme):
    rng = np.random.default_rng(3)
    left, right = one_event(rng, 60, scheme)
    starts, ends, ranges = innermost_times(left, right)
    full = npmle(ranges, np.ones(60)).masses
    for mean in (0.1, 0.3, 1, 1, 1):
        weights = rng.poisson(mean, 60).astype(float)
        kept = weights > 0
        assert_is_maximum(
            left[kept], right[kept], weights[kept], starts, ends, reweighted(ranges, weights, full)
        )


def test_a_replicate_shares_mass_as_the_full_sample_does():
    ranges, full = Ranges(np.array([0, 1, 2, 1]), np.array([1, 2, 3, 3]), 3), np.array([0.2, 0.2, 0.6])
    assert_allclose(reweighted(ranges, np.array([1.0, 0, 0, 1]), full), [0.5, 0.125, 0.375])
    assert reweighted(ranges, np.zeros(4), full) is None
    assert reweighted(ranges, np.array([1.0, -1, 1, 1]), full) is None

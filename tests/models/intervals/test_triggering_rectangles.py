from itertools import combinations_with_replacement, pairwise, product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ipcsurv.models.intervals._exponential_integrals import log_probability, pairs, segment, triangle
from ipcsurv.models.intervals._triggering_rectangles import cut

NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(20)
# Every interval and exact time on four points, and every right-censored one: so every ordering of two.
POINTS = (0.0, 0.6, 1.3, 2.5)
INTERVALS = [*combinations_with_replacement(POINTS, 2), *((point, np.inf) for point in POINTS)]
RECTANGLES = np.array([(*first, *second) for first, second in product(INTERVALS, repeat=2)]).T
HAZARDS = {
    "raised": (0.7, 0.4, 1.9),
    "lowered": (0.9, 1.5, 0.5),
    "all equal": (0.8, 0.8, 0.8),
    "rates that cancel": (0.5, 0.5, 1.0),
    "rates that nearly cancel": (0.5, 0.5, 1.0 + 1e-9),
}


def rule(low, high, breaks):
    """Gauss-Legendre points and weights between the breaks; an exact time is one point of weight one."""
    if low == high:
        return np.array([low]), np.ones(1)
    if np.isinf(high):
        breaks, high = [*breaks, *(low + np.array([4, 12, 30, 55]))], low + 90
    ends = np.unique(np.clip([low, *breaks, high], low, high))
    half = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + half * (1 + NODES)).ravel(), (half * NODE_WEIGHTS).ravel()


def quadrature(left1, right1, left2, right2, hazards, kappa):
    """Integrate the joint density by brute force, in both times."""
    first, second, triggered = hazards
    kinks = [end - lag for end in (left2, right2) if np.isfinite(end) for lag in (0, kappa)]
    total = 0.0
    for s, weight in zip(*rule(left1, right1, kinks), strict=True):
        t, weights = rule(left2, right2, [s, s + kappa, s + 10])
        hazard = np.where((s < t) & (t <= s + kappa), triggered, second)
        cumulative = second * t + (triggered - second) * np.clip(t - s, 0, kappa)
        total += weight * first * np.exp(-first * s) * (weights @ (hazard * np.exp(-cumulative)))
    return total


def closed_form(ends, log_hazards, kappa):
    return log_probability(cut(ends, kappa), np.repeat(np.array(log_hazards)[:, None], ends.shape[1], axis=1))


@pytest.mark.parametrize(
    ("name", "kappa"),
    [
        *(("raised", kappa) for kappa in (0.25, 0.6, 1.0, np.inf)),
        ("lowered", 1.0),
        ("all equal", 1.0),
        ("rates that cancel", np.inf),
        ("rates that nearly cancel", 1.0),
    ],
)
def test_every_ordering_matches_quadrature(name, kappa):
    expected = [quadrature(*ends, HAZARDS[name], kappa) for ends in RECTANGLES.T]
    found = closed_form(RECTANGLES, np.log(HAZARDS[name]), kappa)
    assert_allclose(found.value, np.log(expected), rtol=0, atol=1e-11)


@pytest.mark.parametrize("width", [1e-4, 1e-8, 1e-12])
def test_narrow_intervals_lose_no_digits(width):
    narrow = [(start, start + width) for start in (0.3, 1.0, 1.0 + width / 2, 2.7)]
    ends = np.array([(*a, *b) for a, b in product([*narrow, (0.1, 2.0)], repeat=2)]).T
    hazards = HAZARDS["raised"]
    expected = [quadrature(*column, hazards, 0.5) for column in ends.T]
    # The nodes of the quadrature itself are rounded, which blurs the diagonal of two such intervals.
    blurred = np.where(np.abs(ends[0] - ends[2]) < 2 * width, 1e-16 / width, 0)
    assert (np.abs(closed_form(ends, np.log(hazards), 0.5).value - np.log(expected)) < 1e-11 + blurred).all()


def test_a_narrow_square_on_the_diagonal_is_half_triggered():
    width, (first, second, triggered) = 2.0**-40, HAZARDS["raised"]
    found = closed_form(np.array([[1.0], [1 + width], [1.0], [1 + width]]), np.log(HAZARDS["raised"]), 0.5)
    assert_allclose(found.value, np.log(width**2 * first * (second + triggered) / 2) - first - second, 1e-12)


@pytest.mark.parametrize("hazards", [*HAZARDS.values(), (1e-7, 1e-6, 1e-3), (40.0, 300.0, 0.01)])
@pytest.mark.parametrize("kappa", [0.8, np.inf])
def test_derivatives_match_differences(hazards, kappa):
    at, step = np.log(hazards), 1e-5
    found = closed_form(RECTANGLES, at, kappa)
    moved = [
        [closed_form(RECTANGLES, at + sign * step * unit, kappa) for sign in (1, -1)] for unit in np.eye(3)
    ]
    assert_allclose(found.gradient, [(up.value - down.value) / (2 * step) for up, down in moved], 1e-7, 1e-7)
    hessian = np.array([(up.gradient - down.gradient) / (2 * step) for up, down in moved])
    assert_allclose(found.hessian, hessian[pairs(3)], 1e-6, 1e-7)


@pytest.mark.parametrize("hazards", [HAZARDS["raised"], (1e-9, 1e-9, 1e-2), (500.0, 2.0, 9000.0)])
def test_a_partition_has_probability_one(hazards):
    first, second = pairwise([0, 0.2, 1, 1.1, 3, np.inf]), pairwise([0, 0.5, 1, 4, np.inf])
    ends = np.array([(*a, *b) for a, b in product(first, second)]).T
    assert np.exp(closed_form(ends, np.log(hazards), 0.7).value).sum() == pytest.approx(1, abs=1e-13)


def test_probabilities_far_in_the_tail_do_not_underflow():
    found = closed_form(np.array([[2000.0], [2001.0], [3000.0], [3002.0]]), np.zeros(3), 1.0)
    assert_allclose(found.value, -5000 + np.log(-np.expm1(-1.0)) + np.log(-np.expm1(-2.0)), 1e-14)


def test_the_trigger_is_open_on_the_left_and_closed_on_the_right():
    ends = np.array([[0.7, 0.7, 0.7, 0.7], [0.7, 0.7, 0.8, 0.8], [0.7, 0.7, 0.8001, 0.8001]]).T
    assert 0.7 + 0.1 < 0.8
    found = closed_form(ends, [0, -50, -50], 0.1)
    assert_allclose(found.gradient[2], [0, 1, 0], atol=1e-12)


@pytest.mark.parametrize(
    "slopes",
    [
        (0, 0),
        (1e-9, 0.2499),
        (0.2499, 0.2501),
        (0, 0.2501),
        (3, 3),
        (0.1, 25),
        (2, 1),
        (-1, 2),
        (2, -1),
        (-1, -2),
        (-2, -1),
        (0, -1),
        (-1, -1),
    ],
)
def test_triangle_moments_on_both_sides_of_the_series(slopes):
    nodes, weights = rule(0, 1, [0.3])
    u, v = np.broadcast_arrays(nodes[:, None], (1 - nodes[:, None]) * nodes)
    mass = np.outer(weights * (1 - nodes), weights) * np.exp(-slopes[0] * u - slopes[1] * v)
    points, (log, mean, variance, cross) = (
        np.array([u.ravel(), v.ravel()]),
        triangle(*np.array([slopes], float).T),
    )
    covariance = np.cov(points, aweights=mass.ravel(), bias=True)
    assert_allclose(log, np.log(mass.sum()), atol=1e-13)
    assert_allclose(mean[:, 0], np.average(points, 1, mass.ravel()), atol=1e-12)
    assert_allclose([*variance, cross], covariance[[0, 1, 0], [0, 1, 1], None], atol=1e-11)


@pytest.mark.parametrize("slope", [0, 1e-9, -0.0999, 0.0999, 0.1001, -3, 25])
def test_segment_moments_on_both_sides_of_the_series(slope):
    nodes, weights = rule(0, 1, [0.3])
    mass = weights * np.exp(-slope * nodes)
    expected = np.log(mass.sum()), np.average(nodes, weights=mass), np.cov(nodes, aweights=mass, bias=True)
    assert_allclose(np.ravel(segment(np.array([slope], float))), expected, atol=1e-12)


@pytest.mark.parametrize("kappa", [0.45, np.inf])
def test_rates_that_change_at_cuts_match_quadrature(kappa):
    cuts, (first, second, effect) = np.array([0.6, 1.5]), ([0.7, 0.3, 0.9], [0.4, 1.1, 0.6], 2.5)
    first, second = np.array(first), np.array(second)

    def cumulative(rates, t):
        return (np.clip(np.asarray(t)[..., None], [0, *cuts], [*cuts, np.inf]) - [0, *cuts]) @ rates

    expected, ends = [], RECTANGLES[:, int(kappa > 1) :: 5]
    for left1, right1, left2, right2 in ends.T:
        kinks = [end - lag for end in (left2, right2, *cuts) if np.isfinite(end) for lag in (0, kappa)]
        total = 0.0
        for s, weight in zip(*rule(left1, right1, kinks), strict=True):
            t, weights = rule(left2, right2, [s, s + kappa, s + 10, *cuts])
            hazard = second[cuts.searchsorted(t)] * np.where((s < t) & (t <= s + kappa), effect, 1)
            extra = cumulative(second, t.clip(s, s + kappa)) - cumulative(second, s)
            later = weights @ (hazard * np.exp(-cumulative(second, t) - (effect - 1) * extra))
            total += weight * first[cuts.searchsorted(s)] * np.exp(-cumulative(first, s)) * later
        expected.append(np.log(total))
    hazards = np.log(np.r_[first, second, effect * second])[:, None].repeat(len(expected), axis=1)
    assert_allclose(log_probability(cut(ends, kappa, cuts), hazards).value, expected, atol=1e-10)

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ipcsurv.survey._calibration_equations import calibration_factors, orthonormal_basis


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    matrix = np.column_stack([np.ones(80), rng.normal(size=80), rng.random(80) < 0.3])
    return matrix, rng.uniform(1, 9, 80)


def solve(matrix, weights, totals, raking):
    basis = orthonormal_basis(matrix, weights, totals)
    return calibration_factors(basis.matrix, weights, basis.totals, raking)


@pytest.mark.parametrize(
    ("raking", "slopes"),
    [(False, [0.2, -0.1, 0.3]), (True, [0.2, -0.1, 0.3]), (True, [18, 2, -3]), (True, [-18, 1, 1])],
)
def test_known_factors_are_recovered(problem, raking, slopes):
    matrix, weights = problem
    factors = np.exp(matrix @ slopes) if raking else 1 + matrix @ slopes
    assert_allclose(solve(matrix, weights, (weights * factors) @ matrix, raking), factors, rtol=1e-8)


def test_raking_is_iterative_proportional_fitting(problem):
    _, weights = problem
    margins = [(np.arange(80) % 3, np.array([100, 250, 150])), (np.arange(80) // 50, np.array([200, 300]))]
    fitted = weights.copy()
    for codes, counts in margins * 100:
        fitted *= (counts / np.bincount(codes, fitted))[codes]
    matrix = np.hstack([np.eye(len(counts))[codes] for codes, counts in margins])
    totals = np.concatenate([counts for _, counts in margins])
    assert_allclose(weights * solve(matrix, weights, totals, True), fitted, rtol=1e-9)


def test_the_basis_is_orthonormal_and_blames_the_later_alias(problem):
    matrix, weights = problem
    matrix = np.column_stack([matrix, 1e6 * (1 - matrix[:, 2]), np.zeros(80)])
    totals = np.array([400, 0, 100, 3e8, 0])
    basis = orthonormal_basis(matrix, weights, totals)
    assert basis.conflicts == []
    assert_allclose((basis.matrix.T * weights) @ basis.matrix, np.eye(3), atol=1e-12)
    assert orthonormal_basis(matrix, weights, totals + np.array([0, 0, 0.01, 0, 1])).conflicts == [3, 4]


def test_totals_out_of_reach(problem):
    matrix, weights = problem
    totals = np.array([400.0, 0, 500])
    assert solve(matrix, weights, totals, True) is None
    assert calibration_factors(matrix, weights * (1 - matrix[:, 2]), totals, False) is None

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ipcsurv.models.parametric._piecewise_likelihood import (
    PiecewiseLikelihood,
    quantile_cuts,
    snap_to_cuts,
)
from ipcsurv.numerics import Exposure


def rows(n=120):
    rng = np.random.default_rng(3)
    start = rng.integers(0, 8, n) * rng.integers(0, 2, n) * 1.0
    return rng, start, start + rng.integers(1, 14, n), rng.integers(3, size=n)


@pytest.mark.parametrize("cuts", [[], [5], [2, 3, 5.5, 9, 12, 40], list(range(1, 60))])
def test_exposure_is_the_table_of_rows_by_pieces(cuts):
    _, start, stop, strata = rows()
    edges = [0, *cuts, np.inf]
    table = np.zeros((len(stop), 3, len(cuts) + 1))
    for i, j in np.ndindex(len(stop), len(cuts) + 1):
        table[i, strata[i], j] = max(min(stop[i], edges[j + 1]) - max(start[i], edges[j]), 0)
    exposure = Exposure.of(start, stop, strata, 3, np.array(cuts, dtype=float))
    table = table.reshape(len(stop), -1)
    assert_allclose(exposure.by_row(np.eye(exposure.n_cells)), table)
    assert_allclose(exposure.by_cell(stop), stop @ table)
    assert_array_equal(exposure.last_cells, [np.flatnonzero(row)[-1] for row in table])


def test_a_huge_late_risk_leaves_early_pieces_exact():
    exposure = Exposure.of(np.array([0, 4.0]), np.array([9, 9.0]), np.zeros(2, int), 1, np.arange(1.0, 9))
    assert_array_equal(exposure.by_cell(np.array([1.0, 1e30]))[:4], 1.0)


def test_derivatives_are_those_of_the_profile_likelihood():
    rng, start, stop, strata = rows()
    exposure = Exposure.of(start, stop, strata, 3, np.array([2, 5, 9, 12.0]))
    model = PiecewiseLikelihood(exposure, rng.random(120) < 0.7, rng.normal(size=(120, 2)), rng.random(120))
    weights, at = rng.uniform(0.2, 3, 120), np.array([0.3, -0.2])
    point = model.evaluate(at, weights)
    pairs = [(model.evaluate(at + h, weights), model.evaluate(at - h, weights)) for h in 1e-5 * np.eye(2)]
    assert_allclose(point.score, [(up.loglik - down.loglik) / 2e-5 for up, down in pairs], rtol=1e-7)
    assert_allclose(point.information, [(down.score - up.score) / 2e-5 for up, down in pairs], rtol=1e-7)
    nudges = 1e-5 * np.diag(weights)
    both = [model.scores(np.tile(at, (120, 1)), weights[:, None] + sign * nudges) for sign in (1, -1)]
    assert_allclose(model.row_scores(point, weights), (both[0] - both[1]) / 2e-5, atol=1e-7)


def test_quantile_cuts_leave_no_piece_without_an_event():
    assert_array_equal(quantile_cuts(np.arange(12.0, 0, -1), np.ones(12), 4), [3, 6, 9])
    assert_array_equal(quantile_cuts(np.array([0, 0, 0, 2, 2, 7, 7, 7.0]), np.ones(8), 8), [2])
    assert_array_equal(quantile_cuts(np.array([1, 2, 3.0]), np.array([1, 1, 4.0]), 3), [2])


def test_only_rounding_error_is_snapped():
    times, cuts = np.array([0.1 + 0.2, 0.3001, 0.7 + 0.1, 2e9 + 1]), np.array([0.3, 0.8, 2e9])
    assert_array_equal(snap_to_cuts(times, cuts), [0.3, 0.3001, 0.8, 2e9 + 1])

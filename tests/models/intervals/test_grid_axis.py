import numpy as np
import pytest
from numpy.testing import assert_allclose

from ipcsurv.models.intervals._grid_axis import Axis, later_sums, product_matrix, running_sums, share_above
from ipcsurv.models.intervals._squarem import fixed_points


@pytest.mark.parametrize("shape", [(7, 1), (200, 5), (6, 9, 1), (150, 140, 5)])
def test_later_sums_are_the_transpose_of_running_sums(shape):
    rng = np.random.default_rng(0)
    cells, marks = rng.random(shape), rng.random((*np.add(shape[:-1], 1), shape[-1]))
    sums = running_sums(cells)
    assert_allclose(sums[(-1,) * (len(shape) - 1)], cells.reshape(-1, shape[-1]).sum(axis=0))
    assert (sums * marks).sum() == pytest.approx((cells * later_sums(marks)).sum())


def test_cells_count_by_their_overlap_and_a_narrow_interval_keeps_its_midpoint():
    left, right = np.array([1.0, 4.5, 0.1, 5.0]), np.array([6.5, 4.5, 0.3, np.inf])
    matrix = product_matrix([Axis(0.0, 8.0, 4, 1.0, True).cover(left, right)], [5], np.ones(4))
    expected = [[0.5, 1, 1, 0.25], [0, 0.25, 0.75, 0], [1, 0, 0, 0], [0, 0, 0.5, 1]]
    assert_allclose(matrix @ running_sums(np.eye(4)), expected, atol=1e-15)


def test_the_share_above_the_diagonal_matches_a_count():
    rng, steps = np.random.default_rng(1), (np.arange(400) + 0.5) / 400
    left, width = rng.random((2, 30)), rng.random((2, 30)) * (rng.random((2, 30)) < 0.7)
    first, second = left[..., None] + width[..., None] * steps
    counted = (second[:, :, None] > first[:, None, :]).mean(axis=(1, 2))
    right = left + width
    assert_allclose(share_above(left[0], right[0], left[1], right[1]), counted, atol=2e-3)


def test_extrapolation_beats_plain_iteration_and_ignores_the_other_columns():
    def solve(rates):
        def step(values, rates):
            return 1 + rates * (values - 1)

        start = np.full(rates.shape, 2.0)
        return fixed_points(step, start, (rates,), tolerance=1e-10, reduction=0.0, max_steps=300)

    rates = np.array([[0.1, 0.99, 1.0001], [0.2, 0.9, 0.5]])
    found = solve(rates)
    assert found.converged.tolist() == [True, True, False]
    assert_allclose(found.values[:, :2], 1, atol=1e-7)
    assert_allclose(solve(rates[:, 1:2]).values, found.values[:, 1:2], rtol=1e-13)

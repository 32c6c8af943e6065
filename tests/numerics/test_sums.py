"""The fast searches and running sums are the plain ones."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ipcsurv.numerics._sums import count_at_most, running

RNG = np.random.default_rng(0)
VALUES = {
    "even": RNG.random(40_000),
    "long tail": np.exp(4 * RNG.normal(size=40_000)),
    "whole": RNG.integers(0, 3000, 40_000).astype(float),
    "infinite ends": np.r_[-np.inf, RNG.normal(size=39_998), np.inf],
}


@pytest.mark.parametrize("name", VALUES)
@pytest.mark.parametrize("every", [3, 199])
def test_counts_are_those_of_a_binary_search(name, every):
    values = VALUES[name]
    grid = np.unique(values[::every])
    assert_array_equal(count_at_most(grid, values), grid.searchsorted(values, "right"))


@pytest.mark.parametrize("operation", [np.add, np.multiply])
def test_many_short_segments_each_start_afresh(operation):
    bounds = np.r_[0, np.cumsum(np.random.default_rng(1).integers(0, 9, 300))]
    values = VALUES["even"][: bounds[-1]]
    expected = np.concatenate([operation.accumulate(part) for part in np.split(values, bounds[1:-1])])
    assert_array_equal(running(values, bounds, operation), expected)

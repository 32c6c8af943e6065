import numpy as np
import pytest
from scipy.optimize import linprog

from ipcsurv.dropout._binary_regression import LINKS, BinaryModel, orthogonal_basis


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("outcome", [False, True])
def test_slope_and_curvature_are_derivatives(link, outcome):
    eta = np.linspace(-8, 3, 23)
    at, up, down = (LINKS[link](eta + step, np.array(outcome)) for step in (0, 1e-5, -1e-5))
    np.testing.assert_allclose(at.slope, (up.loglik - down.loglik) / 2e-5, rtol=1e-6, atol=1e-10)
    np.testing.assert_allclose(at.curvature, (down.slope - up.slope) / 2e-5, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("link", LINKS)
def test_separation_is_found_exactly_when_a_linear_programme_finds_it(link):
    rng, found = np.random.default_rng(0), []
    for _ in range(120):
        n = rng.integers(8, 80)
        x = np.column_stack([np.ones(n), rng.standard_t(3, n), rng.random((n, 2)) < [0.15, 0.5]])
        y = rng.logistic(size=n) < x @ rng.normal(size=4)
        basis = orthogonal_basis(x).columns
        model = BinaryModel(basis, y, np.zeros(n), link)
        fit = model.fit()
        # Albert and Anderson (1984): some direction moves no row the wrong way, and a row the right way.
        signed = basis * (2.0 * y - 1.0)[:, None]
        gain = -linprog(-signed.sum(axis=0), -signed, np.zeros(n), bounds=(-1, 1)).fun
        found.append(model.unbounded_directions(fit).size > 0)
        assert fit.converged[0]
        assert found[-1] == (gain > 1e-6)
    assert 20 < sum(found) < 100

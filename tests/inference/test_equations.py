"""A regression from estimating equations alone: instrumental variables, whose Jacobian is not symmetric."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ipcsurv.exceptions import InputError
from ipcsurv.inference import Coefficients, EstimatingEquations
from ipcsurv.regression import LinearPredictorModel

RNG = np.random.default_rng(3)
Z, NOISE = RNG.normal(1, 1, (2, 80))
DATA = pd.DataFrame({"z": Z, "x": 2 * Z + NOISE, "y": Z + 2 * NOISE, "w": RNG.uniform(1, 4, 80)})


class Instrumented(EstimatingEquations):
    def __init__(self, x, y):
        self.x, self.y, self.z = x, y, np.c_[np.ones(len(y)), Z]

    def by_row(self, parameters):
        return self.z * (self.y - self.x @ parameters)[:, None]

    def jacobian(self, parameters, weights):
        return -(self.z.T * weights) @ self.x


class Instrumental(LinearPredictorModel):
    _title, _ratio_name = "Instrumental variables", None

    def _fit(self, frame):
        equations, weights = Instrumented(frame.matrix(), frame.outcome.values), self._sample.weights
        found = Coefficients(equations, weights, equations.solve(np.zeros(2), weights), np.eye(2))
        self._keep_formula(frame, np.arange(2))
        self._store(found, frame.names, np.ones(2, dtype=bool), frame.terms)


def closed_form(w):
    x, z = (np.c_[np.ones(80), DATA[name]] for name in "xz")
    bread = np.linalg.inv((z.T * w) @ x)
    coef = bread @ (z.T * w) @ DATA["y"]
    moves = (z * (w * (DATA["y"].to_numpy() - x @ coef))[:, None]) @ bread.T
    return coef, moves.T @ moves


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_estimates_and_the_sandwich_have_their_closed_form(weights):
    fit = Instrumental("y ~ x").fit(DATA, weights=weights)
    coef, covariance = closed_form(np.ones(80) if weights is None else DATA["w"].to_numpy())
    assert_allclose(fit.coef_, coef)
    assert_allclose(fit.vcov(), covariance)
    assert_allclose(fit.contrast("x")["std_error"], np.sqrt(covariance[1, 1]))


def test_replicates_solve_the_equations_again():
    left_out = np.array([closed_form(1.0 * (np.arange(80) != i))[0] for i in range(80)])
    gaps = left_out - closed_form(np.ones(80))[0]
    assert_allclose(Instrumental("y ~ x").fit(DATA).vcov("jackknife"), gaps.T @ gaps * 79 / 80, rtol=1e-3)


def test_what_needs_a_likelihood_is_refused():
    fit = Instrumental("y ~ x").fit(DATA)
    assert "likelihood" not in str(fit.summary())
    with pytest.raises(InputError, match="no likelihood"):
        fit.aic()

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from ipcsurv.models.parametric._error_laws import Extreme, Gaussian, Logistic
from ipcsurv.models.parametric._location_scale import LocationScaleLikelihood
from ipcsurv.models.parametric._location_scale_rows import CensoredRows, ScaledTimes

LAWS = [(Extreme(), stats.gumbel_l), (Gaussian(), stats.norm), (Logistic(), stats.logistic)]
each_law = pytest.mark.parametrize(("law", "known"), LAWS, ids=["extreme", "gaussian", "logistic"])


def mixed_times(rng, n):
    """Exact, right-, left- and interval-censored rows, wide and narrow, with and without late entry."""
    y, kind = rng.normal(size=n), np.arange(n) % 6
    right = y + np.choose(kind, [0.0, np.inf, 0.0, rng.uniform(0.1, 2, n), 1e-3, np.inf])
    left = np.where((kind == 2) | (kind == 5), -np.inf, y)
    return ScaledTimes(
        left, right, right - left, np.where(rng.random(n) < 0.5, left - rng.random(n), -np.inf)
    )


def terms(law, left, right, width=None, entry=-np.inf):
    width = right - left if width is None else width
    rows = CensoredRows.of(
        ScaledTimes(*(np.array([value], dtype=float) for value in (left, right, width, entry)))
    )
    with np.errstate(all="ignore"):
        return rows.derivatives(law, np.zeros(1), np.zeros(1))[:, 0]


def slopes(function, at, step=1e-5):
    return np.array([(function(at + h) - function(at - h)) / (2 * step) for h in step * np.eye(len(at))])


@each_law
def test_likelihood_is_equation_4_3(law, known):
    rng = np.random.default_rng(0)
    times, x, weights = mixed_times(rng, 60), rng.normal(size=(60, 1)), rng.uniform(0.2, 3, 60)
    time = known(0.3 * x[:, 0], np.exp(0.2))
    chance = np.where(times.width == 0, time.pdf(np.where(times.width == 0, times.left, 0)), 0.0)
    chance += time.sf(times.left) - time.sf(times.right)
    point = LocationScaleLikelihood(law, times, x, None, 1).evaluate(np.array([0.3, 0.2]), weights)
    assert point.loglik == pytest.approx(weights @ np.log(chance / time.sf(times.entry)), rel=1e-11)


@each_law
@pytest.mark.parametrize("n_scales", [0, 1, 3])
def test_derivatives_are_those_of_the_likelihood(law, known, n_scales, monkeypatch):
    monkeypatch.setattr("ipcsurv.models.parametric._location_scale._CHUNK", 32)
    rng = np.random.default_rng(1)
    weights, at = rng.uniform(0.2, 3, 90), rng.normal(0, 0.2, 2 + n_scales)
    x, strata = rng.normal(size=(90, 2)), rng.integers(3, size=90)
    model = LocationScaleLikelihood(law, mixed_times(rng, 90), x, strata, n_scales)
    point = model.evaluate(at, weights)
    assert_allclose(point.score, slopes(lambda b: model.evaluate(b, weights).loglik, at), rtol=1e-6)
    hessian = slopes(lambda b: model.evaluate(b, weights).score, at)
    assert_allclose(point.information, -hessian, rtol=1e-6, atol=1e-7)
    alone = [model.evaluate(at, weights * (np.arange(90) == i)).score for i in range(0, 90, 7)]
    assert_allclose(model.row_scores(point, weights)[::7], alone, atol=1e-12)
    several, columns = at + rng.normal(0, 0.1, (3, len(at))), rng.poisson(1.0, (90, 3)).astype(float)
    one_by_one = [model.evaluate(b, w).score for b, w in zip(several, columns.T, strict=True)]
    assert_allclose(model.scores(several, columns), one_by_one, rtol=1e-10)


@each_law
@pytest.mark.parametrize("z", [-30.0, -3.0, 0.4, 5.0])
def test_a_narrow_interval_tends_to_an_exact_time(law, known, z):
    expected = terms(law, z, z)
    expected[0] += np.log(1e-13)
    assert_allclose(terms(law, z, z + 1e-13, 1e-13), expected, rtol=1e-10, atol=1e-10)


@each_law
@pytest.mark.parametrize("left", [-45.0, -10.5, -9.9, -0.001, 6.0, 45.0])
@pytest.mark.parametrize("width", [1e-6, 1e-4, 1e-2, 2e-2, 1.0])
def test_intervals_match_quadrature_far_into_the_tails(law, known, left, width):
    found = terms(law, left, left + width, width)
    assert np.isfinite(found).all()
    if isinstance(law, Extreme) and left > 6:
        # All the mass is at the left end, so the chance is that of surviving to it.
        assert_allclose(found, terms(law, left, np.inf), rtol=1e-12)
        return
    peak = max(known.logpdf(left), known.logpdf(left + width))

    def integral(j):
        def integrand(u):
            value, slope, _ = law.log_ending(np.array([left + u]), 1.0)
            return np.exp(value[0] - peak) * (1.0, -slope[0], -slope[0] * (left + u) - 1)[j]

        return integrate.quad(integrand, 0, width, epsabs=1e-12 * width, epsrel=1e-11)[0]

    mass = integral(0)
    assert_allclose(found[:3], [peak + np.log(mass), integral(1) / mass, integral(2) / mass], 1e-9, 1e-9)


def test_tails_where_the_probability_underflows():
    assert_allclose(terms(Extreme(), -np.inf, -800.0)[:4], [-800, -1, 800, 0])
    assert_allclose(terms(Extreme(), 0.0, 800.0), terms(Extreme(), 0.0, np.inf), atol=1e-200)
    assert_allclose(terms(Logistic(), 900.0, np.inf, entry=890.0)[:3], [-10, 0, 10])
    assert_allclose(terms(Gaussian(), 1e7, np.inf)[[1, 3]], [1e7, -1], rtol=1e-12)
    assert_allclose(terms(Gaussian(), 999.9, np.inf)[3], terms(Gaussian(), 1000.1, np.inf)[3], rtol=1e-8)


@each_law
def test_quantiles(law, known):
    shares = np.array([1e-12, 0.1, 0.5, 0.99])
    assert_allclose(law.quantile(shares), known.ppf(shares), rtol=1e-12)

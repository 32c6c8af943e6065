"""The exponentials and their derivatives, where eigenvalues repeat or are complex."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, expm_frechet

from ipcsurv.models.markov._exponential import Graph, exponential
from ipcsurv.models.markov._likelihood import PanelLikelihood, blocks_of

# With equal rates, the line has one eigenvalue three times over, and the circle has complex ones.
LINE = Graph(4, np.array([0, 1, 2]), np.array([1, 2, 3]))
CIRCLE = Graph(4, np.array([0, 1, 2, 0, 2]), np.array([1, 2, 0, 3, 3]))


def rates_matrix(graph, logs):
    return graph.leaves.T @ (np.exp(logs)[:, None] * graph.changes)


@pytest.mark.parametrize("graph", [LINE, CIRCLE], ids=["repeated", "complex"])
@pytest.mark.parametrize(("level", "spread"), [(-1.0, 0.0), (-9.0, 0.0), (-1.0, 0.5), (1.5, 0.0)])
def test_the_likelihood_and_both_derivatives(graph, level, spread):
    rng, n, m = np.random.default_rng(0), 24, len(graph.origins)
    steps = rng.integers(1, 4, n)
    first, lengths = np.cumsum(steps) - steps, rng.uniform(0.2, 1.5, steps.sum())
    x, offsets = (
        np.c_[np.ones(len(lengths)), rng.normal(size=len(lengths))],
        spread * rng.normal(size=(len(lengths), m)),
    )
    origins, kinds, weights = rng.integers(0, 2, n), rng.integers(1, 5, n), rng.random(n)
    ends, dated = np.vstack([np.eye(4), [1, 1, 1, 0]])[kinds] > 0, (kinds == 3) & (np.arange(n) % 2 == 0)
    blocks = blocks_of(steps, first, (x, lengths, offsets), (origins, ends, dated), m)
    likelihood = PanelLikelihood(graph, blocks, np.eye(2 * m).reshape(m, 2, -1), np.arange(n))
    at = np.tile([level, 0.0], m) + spread * rng.normal(size=2 * m)

    def by_scipy(i):
        chances = np.eye(4)[origins[i]]
        for j in range(first[i], first[i] + steps[i]):
            rates = rates_matrix(graph, at.reshape(m, 2) @ x[j] + offsets[j])
            chances = chances @ expm(rates * lengths[j])
        return np.log(chances @ (rates[:, 3] if dated[i] else ends[i]))

    point = likelihood.evaluate(at, weights)
    assert point.loglik == pytest.approx(weights @ [by_scipy(i) for i in range(n)], rel=1e-9)
    up, down = (
        [likelihood.evaluate(at + h, weights, False) for h in sign * np.eye(2 * m)] for sign in (1e-5, -1e-5)
    )
    assert_allclose(
        point.score, [(a.loglik - b.loglik) / 2e-5 for a, b in zip(up, down, strict=True)], atol=1e-6
    )
    assert_allclose(
        point.information, [(b.score - a.score) / 2e-5 for a, b in zip(up, down, strict=True)], atol=1e-6
    )


@pytest.mark.parametrize("logs", [[0.0] * 5, [8.0, -3.0, 0.0, -6.0, -2.0], [-20.0] * 5])
def test_whole_matrices_at_rates_of_any_size(logs):
    matrix, direction = rates_matrix(CIRCLE, np.array(logs)), rates_matrix(CIRCLE, np.arange(5.0) / 5)
    value, slopes = exponential(matrix[None], direction[None, None])
    for ours, theirs in zip((value[0], slopes[0, 0]), expm_frechet(matrix, direction), strict=True):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-13)

"""Covariances at pairs of times, against the influence written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from ipcsurv.numerics import _mixing, _process_pairs
from ipcsurv.numerics._influence import Dense, Squares
from ipcsurv.numerics._process_influence import Component, ProcessInfluence
from ipcsurv.numerics._risk_sets import risk_sets


@pytest.mark.parametrize("cost", [0, 1, 100])
@pytest.mark.parametrize("seed", range(3))
def test_any_route_gives_the_variances_of_the_written_influence(seed, cost, monkeypatch):
    monkeypatch.setattr(_mixing, "_PAIR_COST", 0)
    monkeypatch.setattr(_mixing, "_CHUNK_CELLS", 200)
    monkeypatch.setattr(_process_pairs, "_PAIR_COST", cost)
    monkeypatch.setattr(_process_pairs, "_CHUNK_PAIRS", 300)
    rng, n = np.random.default_rng(seed), 90
    start = rng.integers(0, 20, n) * rng.integers(0, 2, n) * 1.0
    risk = risk_sets(start, start + rng.integers(1, 15, n), rng.random(n) < 0.7, rng.integers(0, 3, n), 3)
    k = len(risk.times)
    part = Component(rng.random(len(risk.event_rows)), rng.random(k) * np.isfinite(risk.times), rng.random(k))
    process = ProcessInfluence(risk, rng.random(n), [part], np.arange(k))
    matrix = sparse.csc_array(rng.normal(size=(k, 60)) * (rng.random((k, 60)) < 3 / k))
    people = rng.integers(0, 50, n)
    terms = [Squares(np.arange(50), rng.random(50)), Squares(rng.geometric(0.3, 50) % 8, -rng.random(8))]
    expected = Dense(process.to_array() @ matrix).collapse(people, 50).variances(terms)
    assert_allclose(_mixing.mix(process, matrix).collapse(people, 50).variances(terms), expected, atol=1e-9)

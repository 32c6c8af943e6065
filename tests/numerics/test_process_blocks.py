"""A curve's variances, summed over blocks of PSUs, equal those of the influence matrix written out."""

from dataclasses import replace

import numpy as np
import pytest

from ipcsurv.numerics import _change_points, _process_influence
from ipcsurv.numerics._influence import Dense, Squares
from ipcsurv.numerics._process_influence import Component, ProcessInfluence
from ipcsurv.numerics._risk_sets import risk_sets


@pytest.mark.parametrize("cumulative", [True, False])
@pytest.mark.parametrize("n_strata", [1, 3])
@pytest.mark.parametrize("block_rows", [1, 300, 10_000])
def test_blocks_give_the_dense_variances(monkeypatch, block_rows, n_strata, cumulative):
    monkeypatch.setattr(_change_points, "_BLOCK_ROWS", block_rows)
    rng, n, n_groups = np.random.default_rng(0), 1500, 403
    start = rng.integers(0, 6, n).astype(float)
    stop, strata = start + rng.integers(1, 9, n), rng.integers(n_strata, size=n)
    risk = risk_sets(start, stop, rng.random(n) < 0.6, strata, n_strata)
    slots = risk.own_times()[0]
    components = [
        Component(rng.random(len(risk.event_rows)), rng.random(len(risk.times)), rng.normal(size=len(slots)))
        for _ in range(2)
    ]
    influence = ProcessInfluence(risk, rng.uniform(0.5, 2, n), components, slots, cumulative)
    # A domain leaves groups with no rows, and so whole blocks.
    groups = rng.choice(np.r_[0:100, 250:390], n)
    terms = [Squares(groups, rng.uniform(0.5, 2, n_groups))]
    np.testing.assert_allclose(
        influence.variances(terms), Dense(influence.to_array()).variances(terms), 1e-10
    )


def split_spells(rng, n):
    """Return spells cut in three, some with one rate throughout, and each row's person."""
    person, stop = np.arange(n).repeat(3), rng.integers(1, 5, (n, 3)).cumsum(axis=1).astype(float)
    start = np.c_[np.zeros(n), stop[:, :-1]]
    risk = risk_sets(start.ravel(), stop.ravel(), rng.random(3 * n) < 0.15, person % 2, 2)
    slots, rate = risk.own_times()[0], rng.uniform(0.5, 2, n)[person] + (rng.random(3 * n) < 0.2)
    part = Component(rng.random(len(risk.event_rows)), rng.random(len(risk.times)), np.ones(len(slots)))
    return ProcessInfluence(risk, rate, [part], slots), person


@pytest.mark.parametrize("cumulative", [True, False])
def test_rows_that_carry_each_other_on_are_joined_without_loss(cumulative):
    rng = np.random.default_rng(1)
    rows, person = split_spells(rng, 300)
    rows = replace(rows, cumulative=cumulative)
    terms = [Squares(np.arange(900) // 2, rng.random(450)), Squares(person // 2, -0.1 * rng.random(150))]
    for some in (terms, terms[1:]):
        np.testing.assert_allclose(rows.variances(some), Dense(rows.to_array()).variances(some), 1e-9)


def test_loadings_may_be_made_a_block_at_a_time(monkeypatch):
    monkeypatch.setattr(_process_influence, "BLOCK_ROWS", 500)
    rng = np.random.default_rng(2)
    (rows, _), loadings = split_spells(rng, 300), rng.normal(size=(900, 2))
    np.testing.assert_allclose(rows.project_made(loadings.__getitem__), loadings.T @ rows.to_array(), 1e-9)
    by_person = rows.collapse(np.arange(900) // 3, 300)
    np.testing.assert_allclose(
        by_person.project(loadings[:300]), loadings[:300].T @ by_person.to_array(), 1e-9
    )

"""Rates in many stretches take memory in proportion to the rows."""

import tracemalloc

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.models.descriptive import _event_rates


def spells(n):
    rng = np.random.default_rng(0)
    start = rng.uniform(0, 200, n) * (rng.random(n) < 0.5)
    columns = {"start": start, "stop": start + rng.uniform(0, 500, n), "event": rng.integers(2, size=n)}
    return pd.DataFrame(columns | {"w": rng.uniform(1, 3, n)})


def test_blocks_of_stretches_give_the_sandwich(monkeypatch):
    monkeypatch.setattr(_event_rates, "_BLOCK_CELLS", 500)
    rows, edges = spells(400), np.r_[0, 5, 10:500:40, np.inf]
    table = ip.rates("Surv(start, stop, event) ~ 1", rows, cuts=edges, weights="w")
    start, stop, event, w = rows.to_numpy().T[:, :, None]
    time = w * (np.minimum(stop, edges[1:]) - np.maximum(start, edges[:-1])).clip(0)
    events = w * event * ((edges[:-1] < stop) & (stop <= edges[1:]))
    rate = events.sum(axis=0) / time.sum(axis=0)
    assert_allclose(table["estimate"], rate)
    sandwich = np.linalg.norm(events - rate * time, axis=0) / time.sum(axis=0)
    assert_allclose(table["std_error"], sandwich, rtol=2e-3)


def test_weekly_cuts_need_no_table_of_rows_by_weeks():
    rows = spells(100_000)
    tracemalloc.start()
    table = ip.rates("Surv(start, stop, event) ~ 1", rows, cuts=range(1, 500), weights="w")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table["std_error"].notna().all()
    assert peak < 8 * table["exposure"].sum() / 2

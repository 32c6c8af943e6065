"""Simulated panels in which people miss waves and come back, with the table that each method needs."""

import numpy as np
import pandas as pd
from scipy.special import expit

import ipcsurv as ip


def answers(n=240, n_waves=5, seed=0, returning=True):
    """Return people, and a row for each of their waves. A fifth of them join late."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": np.arange(n), "x": rng.normal(size=n), "g": rng.integers(0, 2, n)})
    people = people.assign(w=rng.uniform(1, 4, n), psu=people["id"] % 24, region=people["id"] % 3)
    enters, missed, z, parts = np.where(people["id"] % 5 == 0, 3, 2), np.zeros(n, dtype=bool), np.zeros(n), []
    for wave in range(2, n_waves + 1):
        z = np.where(missed, z, rng.normal(size=n))
        odds = -1.4 + 0.5 * people["x"] + 0.4 * z + missed * (1.2 if returning else 99)
        missed = (rng.random(n) < expit(odds)).to_numpy() & (enters <= wave)
        parts.append(people.assign(wave=wave, z=z, dropout=missed.astype(int))[enters <= wave])
    return people, pd.concat(parts).sort_values(["id", "wave"], ignore_index=True)


def table_for(returners, waves):
    by_person = waves.groupby("id")["dropout"]
    if returners == "drop":
        return waves[by_person.cumsum() == waves["dropout"]]
    if returners == "rejoin":
        return waves
    never_again = waves["dropout"][::-1].groupby(waves["id"]).cummin()
    return waves.assign(dropout=never_again)[by_person.shift(fill_value=0) == 0]


def model(waves, formula="dropout ~ x + z", design=None, **options):
    table = table_for(options.get("returners", "drop"), waves)
    return ip.DropoutModel(formula, id="id", wave="wave", **options).fit(table, design=design)


def spells(waves, seed=1):
    """One spell a person, cut at the interviews, whether or not the wave was seen."""
    rng = np.random.default_rng(seed)
    first = waves.groupby("id").head(1)
    length = pd.Series(rng.exponential(2.5 * np.exp(-0.4 * first["x"])), first["id"])
    rows = waves.assign(start=waves.groupby("id").cumcount(), length=waves["id"].map(length))
    rows = rows.query("start < length")
    return rows.assign(
        stop=np.minimum(rows["start"] + 1, rows["length"]), event=rows.eval("length <= start + 1")
    )

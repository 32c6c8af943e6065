"""The seam test, on panels whose endings are moved to the seams or left alone."""

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import InputError

TIMES = {"begin": "begin", "end": "end"}


def sample(seed, moved=0.0, n=600):
    """Spells in whole months, whose hazard falls with duration and which often begin just before a seam."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": range(n), "psu": np.arange(n) % 40, "w": rng.uniform(1, 4, n)})
    begin = np.where(rng.random(n) < 0.3, rng.choice([11, 23], n), rng.integers(0, 36, n))
    end = begin + np.ceil(10 * rng.weibull(0.7, n) * rng.lognormal(0, 0.3, 40)[people["psu"]])
    seam = np.floor((end - 1) / 12) * 12 + 1
    end = np.where((rng.random(n) < moved) & (seam > begin), seam, end)
    wide = people.assign(**{f"month_{k}": 12 * k for k in range(5)})
    panel = ip.SurveyPanel.from_wide(wide, id="id", pattern="{name}_{wave}", time="month")
    return (
        panel,
        people[["id"]].assign(begin=begin, end=end),
        ip.SurveyDesign(people, id="id", weights="w", psu="psu"),
    )


def test_the_shares_by_counting():
    panel, spells, design = sample(0)
    months = np.arange(1, 49)
    at_risk = (spells[["begin"]].to_numpy() < months) & (months <= spells[["end"]].to_numpy())
    person, month = np.nonzero(at_risk)
    rows = pd.DataFrame(
        {"w": design.weights[person], "duration": months[month] - spells["begin"].to_numpy()[person]}
    )
    rows["ended"] = rows["w"] * (months[month] == spells["end"].to_numpy()[person])
    rows["seam"] = np.isin(months[month], [12, 13, 24, 25, 36, 37])
    totals = rows.groupby("duration")[["ended", "w"]].transform("sum")
    expected = (rows["w"] * totals["ended"] / totals["w"])[rows["seam"]].sum()
    table = panel.seam_test(spells, design=design, **TIMES).table
    assert table["endings"].iloc[0] == (rows["ended"] > 0)[rows["seam"]].sum()
    shares = np.array([rows["ended"][rows["seam"]].sum(), expected]) / rows["ended"].sum()
    np.testing.assert_allclose(table[["share", "expected_share"]].iloc[0], shares)


def test_heaped_endings_are_found():
    panel, spells, design = sample(0, moved=0.4)
    test = panel.seam_test(spells, design=design, **TIMES)
    assert test.p_value < 1e-4 and test.df_denominator == 39
    assert test.table["share"].iloc[0] > test.table["expected_share"].iloc[0]
    assert panel.seam_test(spells, design=design, variance="jackknife", **TIMES).p_value < 1e-4


def test_true_nulls_give_uniform_p_values():
    samples = (sample(seed) for seed in range(40))
    p = np.array(
        [panel.seam_test(spells, design=design, **TIMES).p_value for panel, spells, design in samples]
    )
    assert abs(p.mean() - 0.5) < 0.12 and (p < 0.05).sum() <= 5


def test_a_seam_as_wide_as_the_waves_is_refused():
    panel, spells, _ = sample(0)
    with pytest.raises(InputError, match="smaller width="):
        panel.seam_test(spells, width=12, **TIMES)

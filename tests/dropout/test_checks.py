"""What a dropout model warns of, and its tables of retention and balance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import ipcsurv as ip
from ipcsurv.exceptions import ConvergenceWarning
from tests.dropout import panels


def one_wave(n=2000):
    rng = np.random.default_rng(0)
    waves = pd.DataFrame({"id": range(n), "wave": 2, "x": rng.normal(size=n), "z": rng.normal(size=n)})
    return waves.assign(g=rng.choice(list("abcd"), n), dropout=rng.random(n) < 0.2, draw=rng.random(n))


def fit(formula, waves, **options):
    return ip.DropoutModel(formula, id="id", wave="wave", **options).fit(waves)


@pytest.mark.parametrize("options", [{}, {"link": "cloglog"}, {"method": "balance"}])
@pytest.mark.parametrize("level", ["a", "c"])
def test_a_group_with_no_losses_has_weight_one_and_no_warning(level, options):
    waves = one_wave().eval("dropout = dropout and g != @level")
    assert_allclose(
        fit("dropout ~ g + x", waves, **options).weights()["weight"][waves["g"] == level], 1, 1e-6
    )


@pytest.mark.filterwarnings("ignore:The chance of being seen is near zero")
@pytest.mark.parametrize(
    ("lost", "blamed"),
    [
        ("g == 'b'", "'gb'"),
        ("g == 'b' or (dropout and g != 'c')", "'gb'"),
        ("dropout or g == 'a'", "'gb', 'gc', 'gd'"),
    ],
)
def test_separation_names_only_what_singles_out_the_lost(lost, blamed):
    with pytest.warns(ConvergenceWarning, match=f"separation: {blamed} tells"):
        fit("dropout ~ z + g + x", one_wave().eval(f"dropout = {lost}"))


@pytest.mark.parametrize(("size", "warns"), [(3, False), (200, True)])
def test_a_group_that_never_comes_back_warns_only_if_that_is_more_than_chance(size, warns, recwarn):
    first = one_wave().assign(dropout=lambda d: d["id"] < 1000, gone=0)
    second = first.assign(wave=3, gone=1 * (first["id"] < size)).eval("dropout = draw < 0.5 or gone == 1")
    model = fit({2: "dropout ~ 1", 3: "dropout ~ gone"}, pd.concat([first, second]), returners="rejoin")
    assert any("separation" in text for text in model.warnings_) == warns


def test_retention_under_bridge_counts_those_in_a_gap_and_not_the_dead():
    patterns = ["yyy"] * 30 + ["yny"] * 40 + ["yyn"] * 20 + ["yyd"] * 10
    long = pd.DataFrame(
        [(i, w, s) for i, p in enumerate(patterns) for w, s in enumerate(p, 1)], columns=list("iws")
    )
    panel = ip.SurveyPanel(
        long, id="i", wave="w", responded="s == 'y'", out_of_scope="s == 'd'", returners="bridge"
    )
    assert_allclose(panel.dropout("dropout ~ 1").retention()["retention"], [1, 70 / 90])


def test_retention_under_bridge_in_a_table_made_by_hand():
    waves = panels.answers()[1].query("id % 5 != 0")
    gone = waves["dropout"][::-1].groupby(waves["id"]).cummin().groupby(waves["wave"]).mean()
    assert_allclose(panels.model(waves, "dropout ~ 1", returners="bridge").retention()["retention"], 1 - gone)


def test_balance_takes_each_covariate_where_it_is_known():
    waves = one_wave().assign(z=lambda d: d["z"].mask(d["draw"] < 0.1))
    model = fit("dropout ~ x", waves)
    table, known = model.balance("~ z + g").set_index("term"), waves["z"].notna()
    expected = np.average(waves["z"][known], weights=model.weights()["weight"][known])
    assert_allclose(table.loc["z", ["target", "weighted"]].astype(float), [waves["z"].mean(), expected])
    assert_allclose(table.loc[["gb", "gc", "gd"], "weighted"], model.balance("~ g")["weighted"])


def test_products_show_the_term_that_a_model_lacks():
    waves = one_wave(6000).assign(dropout=lambda d: d["draw"] < expit(-1 + 1.5 * d["x"] * d["z"]))
    model = fit("dropout ~ age + z + g", waves.eval("age = 40 + x"), method="balance")
    sizes = model.balance(products=True).set_index("term")["smd_weighted"].abs()
    assert {"age^2", "z^2", "z:gb"} <= set(sizes.index) and not {"gb^2", "gb:gc"} & set(sizes.index)
    assert sizes.idxmax() == "age:z" and sizes.max() > 0.2

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import ConvergenceWarning, DataWarning, InputError, NotFittedError

GLM = json.loads((Path(__file__).parents[1] / "fixtures" / "dropout" / "glm.json").read_text())


def fit(data, formula="dropout ~ age + jstat", **options):
    return ip.DropoutModel(formula, **{"id": "id", "wave": "wave"} | options).fit(data)


@pytest.fixture(scope="module")
def waves(reference):
    return reference.waves.merge(reference.persons[["id", "sex", "x1", "region"]])


@pytest.fixture(scope="module")
def model(waves):
    return fit(waves)


@pytest.fixture
def tiny():
    """One in four is lost at wave 2, no one at wave 3 and one in two at wave 4. Person 5 joins at wave 3."""
    return pd.DataFrame(
        {
            "id": [1, 2, 3, 4, 1, 2, 3, 5, 1, 2, 3, 5],
            "wave": [2] * 4 + [3] * 4 + [4] * 4,
            "dropout": [0, 0, 0, 1, 0, 0, 0, 0, 0, 1, 1, 0],
        }
    )


def test_matches_the_reference_coefficients(reference, model):
    expected = pd.DataFrame(reference.expected["dropout"]).T
    assert model.coef_.index.tolist() == [2, 3, 4, 5, 6]
    assert model.coef_.columns.tolist() == ["(Intercept)", "age", "jstat"]
    np.testing.assert_allclose(model.coef_, expected, rtol=1e-8)


@pytest.mark.parametrize("name", GLM)
def test_matches_glm(waves, name):
    case = GLM[name]
    model = fit(waves, case["formula"], link=case["link"], pooled=case["pooled"])
    tests = model.hosmer_lemeshow().table
    for label, expected in zip(model.coef_.index, case["fits"].values(), strict=True):
        assert model.coef_.columns.tolist() == expected["terms"]
        np.testing.assert_allclose(model.coef_.loc[label], expected["coef"], rtol=1e-6, atol=1e-8)
        np.testing.assert_allclose(model.se_.loc[label], expected["se"], rtol=1e-6)
        np.testing.assert_allclose(tests.loc[label, ["statistic", "df"]], expected["hosmer_lemeshow"], 1e-6)
    np.testing.assert_allclose(model.weights()["weight"][::100], case["every_100th_weight"], rtol=1e-6)


@pytest.mark.parametrize("name", ["logit", "probit pooled", "cloglog", "offset"])
def test_statsmodels_results_agree(waves, name):
    case = GLM[name]
    model = fit(waves, case["formula"], link=case["link"], pooled=case["pooled"])
    chances = model.weights()["p_lost"]
    for label, result in model.results_.items():
        np.testing.assert_allclose(result.params, model.coef_.loc[label], rtol=1e-7)
        np.testing.assert_allclose(result.bse, model.se_.loc[label], rtol=1e-7)
        np.testing.assert_allclose(result.fittedvalues, chances[result.fittedvalues.index], rtol=1e-7)


def test_weights_worked_by_hand(tiny):
    model = fit(tiny, "dropout ~ 1")
    table = model.weights()
    np.testing.assert_allclose(table["p_lost"], [0.25] * 4 + [0] * 4 + [0.5] * 4)
    np.testing.assert_allclose(table["weight"] * 3, [4, 4, 4, 0, 4, 4, 4, 3, 8, 0, 0, 6])
    rows = {"id": [1, 99, 5, 4, 2], "wave": [1, 1, 2, 4, 9]}
    assert model.weights(rows)["weight"].tolist() == [1, 1, 1, 0, 0]
    assert model.coef_.index.tolist() == [2, 4]

    retention = model.retention()
    assert retention[["at_risk", "joined", "lost"]].to_numpy().tolist() == [[4, 4, 1], [4, 1, 0], [4, 0, 2]]
    np.testing.assert_allclose(retention["retention"], [3 / 4, 4 / 5, 2 / 5])
    last = model.weight_summary().loc[4]
    np.testing.assert_allclose(last[["effective_n", "min", "median", "max"]], [1.96, 2, 7 / 3, 8 / 3])
    assert np.isnan(model.hosmer_lemeshow().p_value)
    assert "No one is lost at wave 3" in repr(model.summary())


def test_a_cap_lowers_only_the_weights_above_it(waves, model):
    capped, free = fit(waves, max_weight=2), model.weights()["weight"]
    np.testing.assert_allclose(capped.weights()["weight"], free.clip(upper=2))
    assert capped.weights()["capped"].tolist() == (free > 2).tolist()
    assert capped.weight_summary()["capped"].sum() == (free > 2).sum() > 0


def test_formulas_by_wave(waves, model):
    mixed = fit(waves, dict.fromkeys([2, 3, 5, 6], "dropout ~ age + jstat") | {4: "dropout~sex"})
    np.testing.assert_allclose(mixed.coef_.drop(index=4, columns="sexM"), model.coef_.drop(index=4))
    rates = waves.query("wave == 4").groupby("sex")["dropout"].mean()
    assert mixed.coef_.loc[4, "sexM"] == pytest.approx(np.diff(np.log(rates / (1 - rates)))[0])
    assert mixed.coef_.loc[4].isna().tolist() == [False, True, True, False]


def test_a_dot_leaves_out_the_keys_and_context_adds_names(reference, model):
    pd.testing.assert_frame_equal(fit(reference.waves, "dropout ~ .").coef_, model.coef_)
    halved = fit(reference.waves, "dropout ~ half(age) + jstat", context={"half": lambda x: x / 2})
    np.testing.assert_allclose(halved.coef_["half(age)"], 2 * model.coef_["age"])


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.assign(age=t["age"] + 1e9),
        lambda t: t.assign(age=t["age"] * 1e6),
        lambda t: t.convert_dtypes().astype({"dropout": "boolean", "age": "int8"}),
        lambda t: t.assign(id="p" + t["id"].astype(str), wave="w" + (3 * t["wave"]).astype(str)),
        lambda t: t.assign(wave=pd.to_datetime((2000 + t["wave"]).astype(str))),
        lambda t: t.assign(wave=pd.Categorical.from_codes(t["wave"], list("gfedcba"), ordered=True)),
        lambda t: t.set_axis([0] * len(t)),
        lambda t: pytest.importorskip("polars").DataFrame(t.to_dict("list")),
    ],
)
def test_the_form_of_the_table_changes_nothing(waves, model, change):
    shuffled = waves.sample(frac=1, random_state=0)
    changed = fit(change(shuffled))
    np.testing.assert_allclose(changed.weights()["weight"], model.weights()["weight"][shuffled.index], 1e-7)
    np.testing.assert_allclose(changed.se_["jstat"], model.se_["jstat"], rtol=1e-7)


def test_text_waves_need_an_order(waves, model):
    names = ["one", "two", "three", "four", "five", "six"]
    named = waves.assign(wave=np.array(names)[waves["wave"] - 1])
    with pytest.raises(InputError, match="cannot be told"):
        fit(named)
    listed = fit(named, waves=names)
    np.testing.assert_allclose(listed.weights()["weight"], model.weights()["weight"])
    assert listed.weights({"id": [101], "wave": ["one"]})["weight"].tolist() == [1]


def test_someone_who_comes_back_stays_lost(waves, model):
    back = waves.query("dropout == 1 and wave == 2").assign(wave=4, dropout=0, age=np.nan)
    with pytest.warns(DataWarning, match=f"{len(back)} rows .* after the person's first loss"):
        returned = fit(pd.concat([waves, back]))
    pd.testing.assert_frame_equal(returned.coef_, model.coef_)
    assert returned.weights()["weight"].iloc[len(waves) :].eq(0).all()


@pytest.mark.parametrize("pooled", [False, True])
def test_a_wave_with_no_losses_needs_no_covariates(waves, pooled):
    first = waves.query("wave == 2").assign(wave=1, dropout=0, jstat=np.nan)
    longer = fit(pd.concat([first, waves]), pooled=pooled)
    pd.testing.assert_frame_equal(longer.coef_, fit(waves, pooled=pooled).coef_)


def test_a_panel_with_no_losses_has_weights_of_one(waves):
    model = fit(waves.assign(dropout=0))
    assert model.coef_.empty and model.weights()["weight"].eq(1).all()
    assert "No one is lost" in repr(model.summary())
    with pytest.raises(InputError, match="no model to check"):
        model.balance()


def test_a_wave_that_loses_everyone_is_reported(waves):
    with pytest.warns(DataWarning, match="Everyone at risk is lost at wave 6"):
        model = fit(waves.assign(dropout=waves["dropout"].mask(waves["wave"] == 6, 1)))
    assert model.weight_summary().loc[6, "seen"] == 0
    assert "Everyone at risk" in repr(model.summary())


def test_a_collinear_term_is_missing_and_named(waves, model):
    data = waves.assign(twin=np.where(waves["wave"] == 3, 2 * waves["age"] + 1, waves["x1"]))
    with pytest.warns(DataWarning, match="wave 3 cannot estimate 'twin'"):
        aliased = fit(data, "dropout ~ age + jstat + twin")
    assert aliased.se_["twin"].isna().tolist() == [False, True, False, False, False]
    np.testing.assert_allclose(aliased.coef_.loc[3].dropna(), model.coef_.loc[3])
    assert "twin" not in aliased.results_[3].params


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_a_group_that_is_always_lost_gives_both_warnings(waves, link):
    data = waves.query("wave == 2").assign(moved=lambda t: t["dropout"] * (t["id"] % 3 == 0))
    with pytest.warns((ConvergenceWarning, DataWarning)):
        model = fit(data, "dropout ~ age + moved", link=link)
    separation, near_zero = model.warnings_
    assert "wave 2 shows separation: 'moved' tells" in separation
    assert "near zero" in near_zero and "at wave 2" in near_zero
    assert model.summary().warnings == (separation, near_zero)


def test_balance_is_exact_under_a_saturated_model(waves):
    table = fit(waves, "dropout ~ sex").balance()
    np.testing.assert_allclose(table[["target", "weighted"]], (waves.query("wave == 2")["sex"] == "M").mean())
    np.testing.assert_allclose(table["smd_weighted"], 0, atol=1e-12)


@pytest.mark.parametrize("pooled", [False, True])
def test_balance_of_other_covariates(waves, pooled):
    model = fit(waves, pooled=pooled)
    line = model.balance("~ x1 + region").set_index(["wave", "term"]).loc[(4, "x1")]
    table = waves.assign(weight=model.weights()["weight"])
    now = table.assign(before=table["weight"].shift()).query("wave == 4")
    target = np.average(now["x1"], weights=now["before"])
    spread = np.sqrt(np.cov(now["x1"], aweights=now["before"], ddof=0))
    means = np.array([now.query("dropout == 0")["x1"].mean(), np.average(now["x1"], weights=now["weight"])])
    np.testing.assert_allclose(line, [target, *means, *(means - target) / spread])


def test_few_distinct_chances_give_pearsons_test(waves):
    model = fit(waves, "dropout ~ sex + jstat", pooled=True)
    table = waves.assign(p=model.weights()["p_lost"]).groupby(["sex", "jstat"])
    n, lost, p = table.size(), table["dropout"].sum(), table["p"].mean()
    test = model.hosmer_lemeshow()
    assert (test.statistic, test.df) == pytest.approx((((lost - n * p) ** 2 / (n * p * (1 - p))).sum(), 1))


def test_deciles_add_up_to_each_wave(model):
    totals = model.deciles_of_risk().groupby("wave")[["at_risk", "lost", "expected"]].sum()
    np.testing.assert_allclose(totals, model.retention()[["at_risk", "lost", "lost"]])


def test_the_summary_holds_every_coefficient(model):
    summary = model.summary()
    assert summary.table.loc[(3, "age"), "estimate"] == model.coef_.loc[3, "age"]
    np.testing.assert_allclose(summary.table.loc[3, "p_value"], model.results_[3].pvalues, rtol=1e-6)
    assert "755 people, 5 waves, 3,131 rows at risk" in repr(summary)


def test_it_pickles_clones_and_refits(waves, model):
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(model)).weights(), model.weights())
    fresh = pytest.importorskip("sklearn.base").clone(model)
    with pytest.raises(NotFittedError):
        fresh.coef_  # noqa: B018
    assert len(fresh.fit(waves).coef_) == 5
    assert fresh.set_params(pooled=True).fit(waves).coef_.index.tolist() == ["pooled"]


def test_later_edits_of_the_table_do_not_reach_the_fit(waves):
    data = waves.copy()
    model = fit(data)
    before = model.balance("~ x1")
    data.loc[:, "x1"] = 0.0
    pd.testing.assert_frame_equal(model.balance("~ x1"), before)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"id": [99], "wave": [2]}, "not in it at all: 99"),
        ({"id": [1], "wave": [5]}, r"\(1, 5\)"),
        ({"id": [1], "wave": [2.5]}, "does not cover 1 row"),
        ({"id": ["1"], "wave": [2]}, "text in the analysis rows"),
        ({"id": [1], "wave": ["2"]}, "cannot be placed"),
        ({"id": [1, 1], "wave": [-20, -19]}, "no row would be weighted"),
    ],
)
def test_rows_that_the_table_does_not_cover_are_refused(tiny, rows, message):
    with pytest.raises(InputError, match=message):
        fit(tiny, "dropout ~ 1").weights(rows)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.assign(sex=t["sex"].mask(t.index == 7)), {"formula": "dropout ~ sex"}, r"addNA\(sex\)"),
        (lambda t: t.assign(dropout=t["dropout"].mask(t.index == 7)), {}, r"missing in 1 row \(position 7\)"),
        (lambda t: t.assign(dropout=t["dropout"] + 1), {}, "dropout == 2"),
        (lambda t: t.assign(dropout=t["dropout"].map({0: "no", 1: "yes"})), {}, 'dropout == "yes"'),
        (lambda t: pd.concat([t, t[:1]]), {}, r"repeats a pair .* \(101, 2\)"),
        (lambda t: t.drop(index=1), {}, r"skips a wave for 1 person .* \(101, 3\)"),
        (lambda t: t[:0], {}, "no rows"),
        (None, {"formula": "~ age"}, "such as 'dropout ~"),
        (None, {"formula": "dropout ~ 0"}, "no terms"),
        (None, {"formula": "Surv(age, dropout) ~ 1"}, "left side"),
        (None, {"formula": "dropout ~ agee"}, "Did you mean 'age'"),
        (None, {"formula": "dropout ~ age + strata(sex)"}, "no strata"),
        (None, {"formula": {2: "dropout ~ 1"}}, "wave 3, 4, 5, 6, for which there is no formula"),
        (None, {"formula": {"2": "dropout ~ 1"}}, "formulas for '2'"),
        (None, {"formula": {2: "dropout ~ 1", 3: "jstat ~ 1"}}, "share one left side"),
        (None, {"formula": {2: "dropout ~ 1"}, "pooled": True}, "one formula"),
        (None, {"link": "logistic"}, "Did you mean 'logit'"),
        (None, {"max_weight": 0.99}, "above 1"),
        (None, {"wave": "waves"}, "Did you mean 'wave'"),
    ],
)
def test_bad_input_is_named(waves, change, options, message):
    with pytest.raises(InputError, match=message):
        fit(change(waves) if change else waves, **options)

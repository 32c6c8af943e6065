"""Sensitivity to dropout that depends on the unseen outcome."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError
from ipcsurv.variance import Replicate
from tests.dropout.panels import answers, model, spells, table_for
from tests.subjects import SUBJECTS, design_of, dropout_of, people

PEOPLE, WAVES = answers(400)
ROWS = spells(WAVES)
DESIGN = ip.SurveyDesign(PEOPLE, id="id", weights="w", strata="region", psu="psu")
DROPOUT = model(WAVES)
COX, KM = ip.CoxPH("Surv(start, stop, event) ~ x + g"), ip.KaplanMeier("Surv(start, stop, event) ~ 1")
NUMBERS = ["estimate", "std_error", "conf_low", "conf_high"]


def run(estimator=COX, odds_ratios=(0.5, 1, 3), rows=ROWS, **options):
    options = {"dropout": DROPOUT, "outcome": "event", "design": DESIGN} | options
    return ip.sensitivity(estimator, rows, odds_ratios=odds_ratios, **options)


def at_two(fit):
    return fit.survival(2)


@pytest.fixture(scope="module")
def curve():
    return run(KM, [0.25, 0.5, 4], report=at_two)


# IntervalMultiState needs the dead out of the dropout table, and has a test of its own.
@pytest.mark.parametrize(
    "subject",
    [s for s in SUBJECTS if s.is_survey and s.kind is not ip.IntervalMultiState],
    ids=lambda subject: subject.name,
)
def test_a_ratio_of_one_is_the_ordinary_fit_and_another_is_not(subject):
    def report(fit):
        table = subject.report(fit)
        return table if "conf_low" in table else fit.summary()

    data, subject = people(), subject.but(right="x" if "x" in subject.right else "1")
    inputs = {"design": design_of(data), "dropout": dropout_of(data)}
    table = run(subject.new(), [1, 2], data, report=report, **inputs).table
    one, two = (part[NUMBERS[:2]].to_numpy() for _, part in table.groupby("odds_ratio"))
    np.testing.assert_array_equal(one, subject.numbers(subject.fit(data, **inputs)))
    assert np.nanmax(np.abs(two - one)) > 1e-4


@pytest.mark.parametrize(
    "options",
    [{}, {"pooled": True, "design": DESIGN}, {"method": "balance", "returners": "bridge"}],
    ids=" ".join,
)
def test_the_equations_themselves_reduce_to_the_ordinary_fit(options):
    table = run(odds_ratios=[1, 1 + 1e-10], dropout=model(WAVES, **options)).table[NUMBERS]
    assert_allclose(table[:2], table[2:], rtol=1e-6)


def test_the_weights_solve_the_balance_equations():
    table = table_for("drop", WAVES).merge(ROWS[["id", "wave", "event"]], how="left")
    table["h"], table["staying"] = table["event"].eq(True), 1 - DROPOUT.weights()["p_lost"].to_numpy()
    for _, part in table.groupby("wave"):
        z, lost = np.c_[np.ones(len(part)), part[["x", "z"]]], part["dropout"].to_numpy()

        def odds(a, z=z, part=part):
            return np.exp(z @ a) * 3.0 ** part["h"]

        def equations(a, z=z, lost=lost, part=part):
            return z.T @ (part["staying"] * ((1 - lost) * odds(a) - lost))

        table.loc[part.index, "factor"] = (1 - lost) * (1 + odds(optimize.root(equations, np.zeros(3)).x))
    table["weight"] = table["w"] * table.groupby("id")["factor"].cumprod()
    rows = ROWS.merge(table[["id", "wave", "weight"]]).query("weight > 0")
    expected = ip.CoxPH(COX.formula).fit(rows, weights="weight").coef_
    assert_allclose(run(odds_ratios=3).table["estimate"], expected, rtol=1e-6)


@pytest.mark.parametrize(("estimator", "report"), [(COX, None), (KM, at_two)], ids=["Cox", "curve"])
def test_the_errors_are_numerical_derivatives_of_the_whole_analysis(estimator, report):
    nudged = (1 + 1e-6 * np.random.default_rng(0).standard_normal((len(PEOPLE), 4))) * PEOPLE[
        ["w"]
    ].to_numpy()
    design = ip.ReplicateDesign(
        PEOPLE, id="id", weights="w", replicates=nudged, type="other", scale=1e9, mse=True
    )
    linear, refitted = (
        run(type(estimator)(estimator.formula, variance=name, df=9), 3, design=design, report=report).table
        for name in ("ipc", "replicate")
    )
    assert_allclose(linear["std_error"], refitted["std_error"], rtol=1e-4)


@pytest.mark.parametrize(
    "engine", ["model", "robust", "binder", "naive", "jackknife", Replicate(n=20, random_state=1)], ids=str
)
def test_every_engine_serves(engine):
    cox = ip.CoxPH(COX.formula, variance=engine)
    table = run(cox, [1, 3]).table
    np.testing.assert_array_equal(table["std_error"][:2], cox.fit(ROWS, design=DESIGN, dropout=DROPOUT).se_)
    assert (table["std_error"] > 0).all()


@pytest.mark.parametrize("seed", [None, np.random.default_rng(0)], ids=["none", "generator"])
def test_all_ratios_share_the_draws_of_a_bootstrap(seed):
    cox = ip.CoxPH(COX.formula, variance=Replicate(n=5, random_state=seed))
    errors = run(cox, [2, 2 + 1e-9]).table["std_error"]
    assert_allclose(errors[:2], errors[2:], rtol=1e-5)


def test_the_true_ratio_removes_the_bias_of_an_interval_estimator():
    """Each wave ends 30% of the spells, and triples the odds of loss of those whose spell it ends."""
    rng, n = np.random.default_rng(0), 20_000
    end = rng.geometric(0.3, n)
    lost = rng.random((n, 3)) < special.expit(-2 + np.log(3) * (end[:, None] == [1, 2, 3]))
    last = np.where(lost.any(axis=1), lost.argmax(axis=1), 3)
    who, wave = np.nonzero(np.arange(3) <= last[:, None])
    waves = pd.DataFrame({"id": who, "wave": wave + 1, "lost": lost[who, wave]})
    rows = pd.DataFrame({"id": range(n), "left": np.minimum(end - 1, last), "wave": np.minimum(end, last)})
    rows["right"] = np.where(end <= last, end, np.inf)
    options = {"dropout": ip.DropoutModel("lost ~ 1", id="id", wave="wave").fit(waves), "design": None}
    options |= {"outcome": "is.finite(right)", "report": at_two}
    turnbull = ip.Turnbull("Interval(left, right) ~ 1", variance=False)
    ordinary, true = run(turnbull, [1, 3], rows, **options).table["estimate"]
    assert ordinary > 0.49 + 0.04 and abs(true - 0.49) < 0.01
    with pytest.warns(DataWarning, match="acts on the wrong wave"):
        run(turnbull, 3, rows.assign(wave=last), **options)


def test_the_tipping_point_is_where_a_limit_or_the_estimate_reaches_the_null(curve):
    null = run(KM, 2.2, report=at_two).table["conf_high"].item()
    tip = curve.tipping_point(null)
    assert tip.columns.tolist() == ["time", "odds_ratio", "odds_ratio_estimate"]
    assert_allclose(run(KM, tip["odds_ratio_estimate"], report=at_two).table["estimate"], null, atol=1e-4)
    assert_allclose(run(KM, 4, report=at_two).tipping_point(null)["odds_ratio"], 2.2, rtol=1e-3)
    assert curve.tipping_point(0.99).iloc[0, 1:].isna().all()


def test_a_test_tips_at_its_level():
    km, report = ip.KaplanMeier("Surv(start, stop, event) ~ g"), lambda fit: fit.logrank()
    options = {"report": report, "outcome": "event * g"}
    result = run(km, [1, 30], **options)
    (ratio,) = result.tipping_point(0.05)["odds_ratio"]
    assert_allclose(run(km, ratio, **options).table["p_value"], 0.05, atol=1e-4)
    assert result.plot().get_ylabel() == "p-value"
    with pytest.raises(InputError, match="give its level"):
        result.tipping_point()


def test_the_plot_draws_the_table(curve):
    ax = run().plot(curve.plot(null=0.5, label="Curve"))
    first, *_ = lines = [line for line in ax.lines if line.get_gid() == "estimate"]
    assert_allclose(first.get_xydata(), curve.table[["odds_ratio", "estimate"]])
    assert [line.get_label() for line in lines] == ["Curve", "x", "g"]
    assert len({line.get_color() for line in lines}) == 3


def test_a_regression_is_published_as_ratios():
    result = run(odds_ratios=[1, 2])
    text = result.summary().to_markdown()
    assert text.count("Odds ratio") == 2 and f"{np.exp(result.table['estimate'].iloc[-1]):.2f}" in text


def test_a_fitted_estimator_needs_its_design_and_subset_again():
    fit = ip.CoxPH(COX.formula).fit(ROWS, design=DESIGN, dropout=DROPOUT, subset="x > -1")
    with pytest.warns(DataWarning, match="last fitted with design= and subset=, which"):
        run(fit, 1, design=None)
    assert_allclose(run(fit, 1, subset="x > -1").table["estimate"], fit.coef_)


def test_a_subset_does_not_hide_the_outcomes_of_the_others():
    km, report = ip.KaplanMeier("Surv(start, stop, event) ~ g"), at_two
    both, one = (run(km, 3, report=report, subset=subset).table for subset in (None, "g == 1"))
    assert_allclose(one[NUMBERS[:2]], both[NUMBERS[:2]][1:])


def test_it_prints_and_pickles_and_leaves_its_inputs_alone(curve):
    before, result = DROPOUT.weights(), run()
    assert "each unit of event" in repr(result) and "<table" in result._repr_html_()
    assert pickle.loads(pickle.dumps(result)).tipping_point().equals(result.tipping_point())
    assert pickle.loads(pickle.dumps(curve)).table.equals(curve.table)
    assert DROPOUT.weights().equals(before) and not hasattr(COX, "coef_")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "cox"}, "needs an estimator"),
        ({"estimator": KM}, "Say what to follow"),
        ({"report": "survival"}, "must be a function"),
        ({"report": lambda fit: fit.coef_}, "Return the report whole"),
        ({"odds_ratios": [0, 1]}, "positive and finite"),
        ({"odds_ratios": 1e200, "outcome": "stop"}, "nearer to 1"),
        ({"odds_ratios": 9, "outcome": "exp(stop + x)"}, "smaller scale"),
        ({"rows": ROWS.assign(event=ROWS["event"] + 1)}, "as in outcome='event == 2'"),
        ({"rows": ROWS.assign(why="job"), "outcome": "why"}, "Say which of them counts"),
        ({"outcome": "evnt"}, "Did you mean 'event'"),
        ({"outcome": "stop > 99"}, "is 0 for everyone seen"),
        ({"outcome": "ifelse(g == 1, NA, event)"}, "every stayer needs one"),
        ({"dropout": model(WAVES, link="probit")}, "link='logit'"),
        ({"dropout": model(WAVES, returners="rejoin")}, "returners='drop'"),
        ({"dropout": None}, "must be a fitted DropoutModel"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)

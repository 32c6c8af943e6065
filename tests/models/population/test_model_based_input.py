"""What ModelBasedCDF accepts as the same data, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError, NotFittedError, VarianceError

FORMULA = "Surv(time, event) ~ x"
_rng = np.random.default_rng(0)
_x = _rng.integers(1, 30, 90)
POPULATION = pd.DataFrame(
    {
        "id": np.arange(90),
        "x": _x,
        "g": np.array(["a", "b", "c"])[np.arange(90) % 3],
        "time": _x // 3 + _rng.integers(1, 12, 90),
        "event": (np.arange(90) % 5 > 0).astype(int),
    }
)
SAMPLE = POPULATION[:30]


def fit(sample=SAMPLE, population=POPULATION, formula=FORMULA, **arguments):
    return ip.ModelBasedCDF(formula, n_populations=2, n_samples=3).fit(
        sample, population=population, **arguments
    )


def same(first, second):
    assert_frame_equal(first.cdf([5, 10, 14]), second.cdf([5, 10, 14]))
    assert (first.n_, first.n_events_, first.n_population_) == (
        second.n_,
        second.n_events_,
        second.n_population_,
    )


@pytest.mark.parametrize("formula", [FORMULA, "Surv(time, event) ~ g", FORMULA + " + g"])
@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.sample(frac=1, random_state=1).set_axis([0] * len(table)),
        lambda table: table.convert_dtypes(),
        lambda table: table.astype({"x": "int8", "time": "uint8", "g": "category"}),
        lambda table: table.astype(object),
        lambda table: pytest.importorskip("polars").DataFrame(table.to_dict("list")),
        lambda table: pytest.importorskip("pyarrow").table(table.to_dict("list")),
    ],
)
def test_the_form_of_the_tables_changes_nothing(formula, change):
    same(fit(change(SAMPLE), change(POPULATION), formula), fit(formula=formula))


def test_the_tables_are_left_alone():
    table = POPULATION.astype({"x": float})
    before = table.copy(deep=True)
    fit(table[:30], table)
    assert_frame_equal(table, before)


def test_equal_weights_and_plain_designs_are_accepted():
    same(fit(weights=np.full(30, 3000.0)), fit())
    design = ip.SurveyDesign(SAMPLE.assign(w=3.0), id="id", weights="w", strata="g")
    same(fit(design=design), fit())
    same(fit(None, design=design), fit())


def test_frequencies_equal_the_expanded_sample():
    counts, doubled = np.arange(30) % 3, pd.concat([POPULATION] * 2)
    same(fit(population=doubled, freq_weights=counts), fit(SAMPLE.loc[SAMPLE.index.repeat(counts)], doubled))


def test_rows_left_out_are_predicted_and_counted():
    model = fit(SAMPLE.assign(time=SAMPLE.time.mask(SAMPLE.id == 2)), weights=(SAMPLE.id > 1) * 5.0)
    same(model, fit(SAMPLE[3:]))
    assert "3 rows: 2 with zero weight, 1 with missing values" in repr(model.summary(variance=False))


def test_a_subset_expression_selects_from_both_tables():
    expected = fit(SAMPLE[SAMPLE.g != "a"], POPULATION[POPULATION.g != "a"])
    same(fit(subset="g != 'a'"), expected)
    with pytest.warns(DataWarning, match="restricts the sample alone"):
        same(fit(population=POPULATION[POPULATION.g != "a"], subset=SAMPLE.g != "a"), expected)


@pytest.mark.parametrize("term", ["scale(x)", "I(2 * x + 1)"])
def test_a_term_is_computed_for_the_population_as_for_the_sample(term):
    same(fit(formula=f"Surv(time, event) ~ {term}"), fit())


@pytest.mark.parametrize("term", ["x > 15", "cut(x, c(0, 15, 30))", "factor(ifelse(x > 15, 2, 1))"])
def test_any_factor_has_a_curve_for_each_level(term):
    table = POPULATION.assign(g=np.where(POPULATION.x > 15, "b", "a"))
    model = fit(formula=f"Surv(time, event) ~ I({term})" if term[0] == "x" else f"Surv(time, event) ~ {term}")
    same(model, fit(table[:30], table, "Surv(time, event) ~ g"))
    levels = model.conditional_median(variance=False)
    assert_frame_equal(model.conditional_median(levels.iloc[:, 0], variance=False), levels)


def test_new_data_give_a_row_each():
    model = fit(formula="Surv(time, event) ~ log(x)")
    table = model.conditional_cdf([8, 12], pd.DataFrame({"x": [5, None, 20]}))
    assert list(table) == ["log(x)", "time", "estimate", "std_error", "conf_low", "conf_high"]
    assert table.estimate.isna().tolist() == [False, False, True, True, False, False]
    assert_frame_equal(table.dropna().reset_index(drop=True), model.conditional_cdf([8, 12], np.log([5, 20])))
    by_level = fit(formula="Surv(time, event) ~ g").conditional_median({"g": ["c", None]}, variance=False)
    assert by_level.g[0] == "c"
    assert by_level.estimate.isna().tolist() == [False, True]


BY_LEVEL = {"formula": "Surv(time, event) ~ g"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"population": None}, "needs fit.sample, population=frame."),
        ({"population": POPULATION[:29]}, "29 units, fewer than the sample's 30"),
        ({"population": POPULATION[:0]}, "0 units, fewer than the sample's 30"),
        ({"population": POPULATION.x}, "population must be a table"),
        ({"population": POPULATION.rename(columns={"x": "xx"})}, "In the population.*xx"),
        ({"population": POPULATION.astype({"x": str})}, "In the population.*x"),
        ({"population": POPULATION.assign(x=_x * np.where(POPULATION.id == 70, np.inf, 1))}, "infinite.*70"),
        (
            {"population": POPULATION.mask(POPULATION.id == 70)},
            r"x is missing in 1 row \(position 70\) of the pop",
        ),
        ({"population": POPULATION.mask(POPULATION.id == 70), **BY_LEVEL}, "g is missing in 1 row"),
        ({"sample": SAMPLE.assign(x=SAMPLE.x.mask(SAMPLE.id == 4))}, "x is missing in 1 .*position 4"),
        ({"sample": SAMPLE[SAMPLE.g != "b"], **BY_LEVEL}, "1 level that the sample lacks, 'b', in 30 rows"),
        (
            {"population": POPULATION[POPULATION.g != "b"], **BY_LEVEL},
            "fewer units than the sample in 1 level",
        ),
        ({"sample": SAMPLE.assign(time=-SAMPLE.time)}, "negative"),
        (
            {
                "sample": POPULATION[:60].assign(id=np.arange(60) % 30),
                "design": ip.SurveyDesign(SAMPLE, id="id"),
            },
            "one duration for each",
        ),
        ({"dropout": ip.DropoutModel("lost ~ x", id="id", wave="wave")}, "dropout model.*KaplanMeier"),
        ({"freq_weights": np.full(30, 10**9)}, "past the limit"),
        ({"population": POPULATION[["x"]], "subset": "g != 'a'"}, "select from the population as well"),
        ({"formula": FORMULA + " + strata(g)"}, r"strata\(\) or offset"),
        ({"formula": FORMULA + " + offset(id)"}, r"strata\(\) or offset"),
        (
            {"formula": FORMULA + " + g", "population": POPULATION.mask(POPULATION.id == 70)},
            "index is missing",
        ),
        ({"formula": FORMULA + " + g", "sample": SAMPLE[SAMPLE.g != "b"]}, "In the population.*'g=b'"),
        ({"formula": "Surv(time, event) ~ 1"}, "needs an auxiliary variable"),
        ({"formula": "Surv(time / 2, time, event) ~ x"}, "late entry"),
        ({"formula": "Interval(time, time + 1) ~ x"}, "interval-censored"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        fit(**arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwidth": "CV"}, "Did you mean 'cv'"),
        ({"bandwidth": 2.0}, "a pair"),
        ({"bandwidth": (0, 1)}, "h_time must be"),
        ({"bandwidth": (1, None)}, "h_x must be"),
        ({"df": 10}, "no df"),
        ({"n_samples": 1}, "n_samples must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"bootstrap_bandwidth": "fited"}, "Did you mean 'fitted'"),
        ({"variance": "binder"}, "Use variance='bootstrap'"),
    ],
)
def test_a_bad_option_leaves_no_fit(options, message):
    model = fit().set_params(**options)
    with pytest.raises(InputError, match=message):
        model.fit(SAMPLE, population=POPULATION)
    with pytest.raises(NotFittedError):
        model.cdf(5)


@pytest.mark.parametrize("engine", ["model", "robust", "ipc", "jackknife", ip.variance.Replicate()])
def test_survey_engines_are_refused(engine):
    model = fit()
    for report in (lambda: model.median(variance=engine), lambda: model.compare_variance([engine])):
        with pytest.raises(VarianceError, match="Use variance='bootstrap'"):
            report()


def test_bad_requests_are_refused():
    model = fit(**BY_LEVEL)
    for report, message in [
        (lambda: model.quantile(50), "between 0 and 1"),
        (lambda: model.cdf([1, None]), "none missing"),
        (lambda: model.cdf(estimator="kaplan-meier"), "Did you mean 'kaplan_meier'"),
        (lambda: model.conditional_median("d"), "level that the sample lacks"),
        (lambda: model.conditional_cdf(smooth=-1), "smooth must be"),
        (lambda: model.bootstrap(1, q=0.5), "not both"),
        (lambda: model.bootstrap(n_samples=10**8), "past the limit"),
    ]:
        with pytest.raises(InputError, match=message):
            report()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"population": pd.concat([POPULATION, POPULATION[:2].assign(x=100)])},
            "far outside .* in 2 of the pop",
        ),
        ({"population": POPULATION.assign(x=_x + 0.25)}, "lacks the x of 30 sampled units"),
        ({"sample": SAMPLE.assign(event=0)}, "no events in Surv"),
        ({"sample": SAMPLE.assign(event=SAMPLE.g != "a"), **BY_LEVEL}, "no events in 1 level of g, 'a'"),
    ],
)
def test_doubtful_input_gets_a_warning_that_is_kept(arguments, message):
    with pytest.warns(DataWarning, match=message):
        model = fit(**arguments)
    assert len(model.warnings_) == 1
    assert model.summary(variance=False).warnings == tuple(model.warnings_)


def test_reports_past_the_data_get_a_warning():
    model = fit(SAMPLE.assign(event=SAMPLE.time < 14))
    with pytest.warns(DataWarning, match="quantiles at 0.99 are likely"):
        model.quantile([0.25, 0.99], variance=False)
    with pytest.warns(DataWarning, match="far outside"):
        model.conditional_median(-500, variance=False)
    assert "is censored" in repr(model.summary(variance=False))


def test_a_conditional_median_that_censoring_hides_is_reported():
    sample = pd.DataFrame(
        {"time": [1, 2, 3, 4, 5, 6, 7], "event": [1, 1, 1, 1, 1, 0, 0], "x": [0] * 4 + [9] * 3}
    )
    model = ip.ModelBasedCDF(FORMULA, bandwidth=(1, 1), variance=False)
    with pytest.warns(DataWarning, match="hardly any events"):
        model.fit(sample, population={"x": [*sample.x, 0, 0, 0, 9]})
    model.conditional_median(0)
    with pytest.warns(DataWarning, match="hides the median where x is 9.0. "):
        model.conditional_median([0, 9])
    assert "median for about 25% of the units not sampled" in repr(model.summary())


def test_the_summary_reports_negative_predictions():
    sample = pd.DataFrame({"time": [1, 2, 3, 10, 50, 90], "event": 1, "x": list("aaabbb")})
    model = ip.ModelBasedCDF(FORMULA, bandwidth=(0.1, None), variance=False)
    # One residual in six is -40, and six of the twelve units are predicted from a median of 2.
    model.fit(sample, population={"x": [*sample.x, *"aaaaaa"]})
    assert model.cdf(0).estimate.item() == pytest.approx(1 / 12)
    assert "gives 8% of the population a negative duration" in repr(model.summary())

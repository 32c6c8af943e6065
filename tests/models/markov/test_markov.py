"""IntervalMultiState: closed forms, invariances, reports and refusals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson

import ipcsurv as ip
from ipcsurv.exceptions import ConvergenceWarning, DataWarning, FormulaError, InputError
from tests.models.markov.cases import MOVES, NEW, design_of, file, fit, model, moves_of, panel_of, traced


def counted(table, gap=1.0):
    """Return rows of one length, from their numbers by first and last state."""
    rows = pd.DataFrame([(*pair, n) for pair, n in table.items()], columns=["from", "to", "n"])
    return (
        rows.loc[rows.index.repeat(rows["n"])]
        .reset_index(drop=True)
        .reset_index(names="id")
        .assign(start=0.0, stop=gap)
    )


def plain(right="1", **options):
    return model(right, **{"exact": None, "moves": None} | options)


def test_two_states_have_a_closed_form():
    found = plain().fit(counted({("a", "a"): 70, ("a", "b"): 30, ("b", "a"): 10, ("b", "b"): 40}, 2.0))
    total = -np.log(1 - 0.3 - 0.2) / 2
    assert_allclose(np.exp(found.coef_), [0.6 * total, 0.4 * total])
    assert_allclose(found.transition_matrix(None, 0, 2)["estimate"], [0.7, 0.3, 0.2, 0.8])
    settling = (1 - np.exp(-5 * total)) / total
    assert_allclose(
        found.life_expectancy(at=0, until=5, initial="a")["estimate"],
        [2 + 0.6 * settling, 3 - 0.6 * settling, 5],
    )
    shown = found.life_expectancy(at=0, until=5, initial={"a": 2 / 3, "b": 1 / 3})
    default = found.life_expectancy(at=0, until=5)
    assert_allclose(default["estimate"], shown["estimate"])
    assert (default["std_error"][:2] > shown["std_error"][:2]).all()
    with pytest.raises(InputError, match="until="):
        found.life_expectancy(at=0)


def test_dated_deaths_alone_are_an_exponential_model():
    rows = traced().assign(**{"from": "well"}, to=np.where(traced()["to"] == "dead", "dead", "well"))
    ours = model("sex", moves=None).fit(rows)
    theirs = ip.AFT("Surv(start, stop, to == 'dead') ~ sex + cluster(id)", dist="exponential").fit(rows)
    assert_allclose(ours.coef_, -theirs.coef_)
    assert_allclose(ours.se_, theirs.se_, rtol=1e-6)
    assert_allclose(
        ours.life_expectancy(NEW, at=60)["estimate"][::2], np.exp(theirs.coef_.cumsum()), rtol=1e-6
    )


def test_years_are_the_area_under_the_chances():
    ages = np.linspace(65.3, 91, 2001)
    chances = fit().predict_occupancy(NEW, ages, start=65.3, initial="ill", variance=False)
    areas = simpson(chances["estimate"].to_numpy().reshape(2, 3, -1), x=ages)
    areas[:, 2] = areas[:, :2].sum(axis=1)
    table = fit().life_expectancy(NEW, at=[65.3, 80], until=91, initial="ill")
    assert_allclose(table.query("at == 65.3")["estimate"], areas.ravel(), rtol=1e-6)
    assert table["state"][:3].tolist() == ["well", "ill", "total"]


def test_contrasts_groups_and_the_population():
    levels = fit().life_expectancy(NEW, at=65, initial="well")["estimate"].to_numpy()
    for contrast, expected in (("difference", levels[3:] - levels[:3]), ("ratio", levels[3:] / levels[:3])):
        assert_allclose(
            fit().life_expectancy(NEW, at=65, initial="well", contrast=contrast)["estimate"], expected
        )
    assert_allclose(fit().life_expectancy(at=65, by="sex", initial="well")["estimate"], levels)
    assert_allclose(
        fit().life_expectancy(NEW.assign(**{"from": "well"}), at=65, until=150)["estimate"], levels, rtol=1e-6
    )
    share = (fit().life_expectancy(at=65, initial="well")["estimate"] - levels[:3]) / (
        levels[3:] - levels[:3]
    )
    assert_allclose(share, (traced().query("63 < start < 67")["sex"] == "male").mean(), atol=0.03)


def test_a_missing_covariate_gives_a_missing_prediction():
    new = pd.DataFrame({"sex": ["male", None]}, index=["known", "unknown"])
    for table in (fit().life_expectancy(new, at=65), fit().hazard(new, 65), fit().predict_occupancy(new, 65)):
        assert (table["estimate"].isna() == (table["index"] == "unknown")).all()


def test_order_units_and_copies_change_nothing():
    rows = traced()
    assert_allclose(model().fit(rows.sample(frac=1, random_state=0)).coef_, fit().coef_, rtol=1e-6)
    months = model(step=24).fit(rows.assign(start=12 * rows["start"], stop=12 * rows["stop"]))
    assert_allclose(
        months.life_expectancy(NEW, at=780)["estimate"],
        12 * fit().life_expectancy(NEW, at=65)["estimate"],
        rtol=1e-6,
    )
    twice = model(variance="model").fit(rows.assign(n=2), freq_weights="n")
    assert_allclose(twice.cov_ * 2, fit().vcov("model"), rtol=1e-4)


def test_an_offset_moves_the_intercepts():
    found = model("t + sex + offset(shift)").fit(traced().assign(shift=3.0))
    assert_allclose(fit().coef_ - found.coef_, [3, 0, 0] * 4, atol=1e-6)
    assert_allclose(
        found.hazard(NEW.assign(shift=3.0), 70)["estimate"], fit().hazard(NEW, 70)["estimate"], rtol=1e-6
    )


def test_formulas_by_move_and_nested_fits():
    formulas = dict.fromkeys(MOVES, "~ t") | {"well -> dead": "Surv(start, stop, to) ~ t + sex"}
    small = ip.IntervalMultiState(formulas, id="id", state="from", exact="dead", step=2).fit(traced())
    assert [name for name in small.coef_.index if "sex" in name] == ["sexmale_well:dead"]
    assert small.effect("sex", at="male")["move"].tolist() == ["well:dead"]
    larger = model("ns(t, 2) + sex").fit(traced())
    for big, nested, df in (
        (fit(), small, 3),
        (larger, fit(), 4),
        (fit(), model(shared="sex").fit(traced()), 3),
    ):
        test = big.anova(nested, variance="model")
        assert (test.df, test.statistic) == (df, pytest.approx(2 * (big.loglik_ - nested.loglik_)))
    assert fit().equal_across_moves("sex").df == 3
    assert "well -> dead: Surv" in str(small.summary())
    assert "sexmale_well:dead" in str(ip.compare_fits({"small": small, "large": fit()}))


def test_a_band_of_ages_that_no_row_starts_in_has_its_own_rate():
    rows = counted({("a", "a"): 60, ("a", "dead"): 40}, 2.0)
    rows = rows.assign(stop=np.where(rows["to"] == "dead", np.where(rows["id"] < 70, 0.5, 1.5), 2.0))
    found = model("cut(t, c(0, 1, 2))", moves=None, step=1).fit(rows)
    assert_allclose(found.hazard(None, [0.5, 1.5])["estimate"], [10 / 95, 30 / 75])
    with pytest.raises(InputError, match="missing value at t = 2"), pytest.warns(DataWarning, match="breaks"):
        found.life_expectancy(at=0, until=3)


def test_a_rate_of_zero_is_named_and_the_rest_is_usable():
    rows = counted({("a", "a"): 60, ("a", "b"): 30, ("a", "c"): 2, ("b", "b"): 30, ("b", "c"): 30})
    without = plain(moves=["a -> b", "b -> c"]).fit(rows)
    with pytest.warns(ConvergenceWarning, match="'a -> c' is estimated at zero"):
        found = plain().fit(rows)
    assert np.isnan(found.coef_["(Intercept)_a:c"])
    assert found.hazard()["estimate"][1] == 0
    columns = ["estimate", "std_error"]
    assert_allclose(found.life_expectancy(at=0)[columns], without.life_expectancy(at=0)[columns], rtol=1e-6)


def test_a_replicate_may_reach_a_rate_of_zero():
    rows = counted({("a", "a"): 60, ("a", "b"): 30, ("a", "c"): 16, ("b", "b"): 30, ("b", "c"): 20})
    weights = np.where(rows["n"] == 16, 0.1, 1.0)
    with pytest.warns(ConvergenceWarning, match="estimated at zero"):
        expected = plain().fit(rows, weights=weights).life_expectancy(at=0)["estimate"]

    class OneReplicate:
        def covariance(self, statistic, sample):
            return np.diag((statistic.reestimate(weights[:, None])[0] / expected) ** 2)

    assert_allclose(
        plain().fit(rows).life_expectancy(at=0, variance=OneReplicate())["std_error"], 1, rtol=1e-5
    )


def test_moves_too_fast_for_the_interviews_are_named():
    with pytest.warns(ConvergenceWarning) as caught:
        plain().fit(counted({("a", "a"): 40, ("a", "b"): 60, ("b", "a"): 60, ("b", "b"): 40}))
    assert "'a -> b', 'b -> a'" in str(caught[0].message)


def test_counts_and_the_check_of_fit():
    counts = fit().transitions().set_index(["from_state", "to_state"])["n"]
    assert counts.to_dict() == traced().groupby(["from", "to"], observed=True).size().to_dict()
    good, bad = (each.observed_expected(4) for each in (fit(), model("sex").fit(traced())))
    assert (
        (good["observed"] - good["expected"]).abs().max()
        < 0.03
        < (bad["observed"] - bad["expected"]).abs().max() / 2
    )
    saturated = plain().fit(counted({("a", "a"): 70, ("a", "b"): 30, ("b", "a"): 10, ("b", "b"): 40}))
    assert_allclose(*saturated.observed_expected()[["observed", "expected"]].to_numpy().T)


def test_the_plots_draw_their_tables():
    ax = fit().plot_life_expectancy(by="sex", at=[60, 70], state="well")
    assert [line.get_label() for line in ax.lines] == ["sex=female", "sex=male"]
    assert_allclose(ax.lines[1].get_ydata(), fit().life_expectancy(at=[60, 70], by="sex")["estimate"][6::3])
    ax = fit().plot_occupancy(NEW[:1], start=65, initial="well")
    assert_allclose(sum(line.get_ydata() for line in ax.lines), 1)
    assert_allclose(fit().plot_fit().lines[3].get_ydata(), fit().observed_expected()["observed"][:10])


def test_results_are_pooled_saved_and_published(tmp_path):
    fits = [fit(), model().fit(traced().assign(sex=traced()["sex"].where(traced()["id"] > 9, "male")))]
    assert_allclose(ip.pool(fits).table["estimate"], (fits[0].coef_ + fits[1].coef_) / 2)
    tables = [each.life_expectancy(NEW, at=65, contrast="difference") for each in fits]
    assert_allclose(ip.pool(tables).table["estimate"], (tables[0]["estimate"] + tables[1]["estimate"]) / 2)
    ip.save(fit(), tmp_path / "fit.json")
    assert_allclose(ip.load(tmp_path / "fit.json").vcov(), fit().cov_)
    assert "well \N{RIGHTWARDS ARROW} ill: sex" in fit().summary().to_markdown()


def test_sensitivity_to_illness_as_a_cause_of_loss():
    panel = panel_of(file())
    rows, dropout = moves_of(panel, traced_until=2021), panel.dropout("dropout ~ age")
    options = {"outcome": "to == 'ill'", "odds_ratios": [1, 3]}
    found = ip.sensitivity(
        model("1"),
        rows,
        dropout=dropout,
        report=lambda fit: fit.life_expectancy(at=65, initial="well"),
        **options,
    )
    usual, tilted = found.table["estimate"].to_numpy().reshape(2, 3)
    assert_allclose(
        usual, model("1").fit(rows, dropout=dropout).life_expectancy(at=65, initial="well")["estimate"]
    )
    assert tilted[0] < usual[0]
    assert tilted[1] > usual[1]


def test_going_past_the_data_is_said():
    young = model().fit(traced(), subset="stop < 80")
    with pytest.warns(DataWarning, match=r"rows end at 79\.9.*% are still alive.*at 110"):
        young.life_expectancy(NEW, at=65, until=110)
    assert "still alive" in fit().life_expectancy(NEW, at=65).attrs["note"]
    with pytest.warns(DataWarning, match="starts at 20"):
        fit().life_expectancy(NEW, at=20, until=60, initial="well")
    with pytest.warns(DataWarning, match="write t in its place"):
        model("age").fit(traced()).life_expectancy({"age": [65]}, at=65)


def test_dates_of_death_and_exact_must_agree():
    with pytest.warns(DataWarning, match="Pass exact='dead'"):
        between = model("1", exact=None).fit(traced())
    with pytest.warns(DataWarning, match="false in every row"):
        assert model("1").fit(traced().assign(death_dated=False)).loglik_ == pytest.approx(between.loglik_)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moves": MOVES[:1] + MOVES[2:]}, "no way from 'ill' to 'well'"),
        ({"moves": ["well -> il"]}, "Did you mean 'ill'"),
        ({"moves": ["well to ill"]}, "Write a move"),
        ({"moves": MOVES * 2}, "each move once"),
        ({"exact": "ill"}, "which people move out of"),
        ({"state": "to", "moves": None, "exact": None}, "cannot|No row changes"),
        ({"state": "age"}, "past the limit of 12"),
        ({"step": 0.001}, "past the limit of 500"),
        ({"step": 0}, "step must be"),
        ({"shared": "sx"}, "Did you mean 'sex'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        model(**options).fit(traced())


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(stop, to) ~ 1",
        "to ~ sex",
        "Surv(start, stop, to) ~ strata(sex)",
        "Surv(start, stop, to) ~ 0 + sex",
    ],
)
def test_bad_formulas_are_refused(formula):
    with pytest.raises(FormulaError):
        model().set_params(formula=formula).fit(traced())


def test_rows_that_make_no_history_are_refused():
    with pytest.raises(InputError, match="overlap"):
        model().fit(pd.concat([traced(), traced()[:3]]))
    with pytest.raises(InputError, match="row before ended"):
        model().fit(traced().assign(**{"from": traced()["from"].to_numpy()[::-1]}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": 65, "until": 30}, "must be after"),
        ({"at": 65, "initial": "dead"}, "for the living"),
        ({"at": 65, "initial": {"well": 0.5}}, "sum to one"),
        ({"at": 65, "contrast": "difference"}, "two or more"),
        ({"at": 65, "by": "education"}, "Add it to the formula"),
        ({"at": 99, "by": "sex"}, "shows no one at 99"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit().life_expectancy(**options)


def test_a_design_supplies_covariates():
    design = design_of(file())
    found = model().fit(traced().drop(columns="sex"), design=design)
    assert_allclose(found.se_, model().fit(traced(), design=design).se_)

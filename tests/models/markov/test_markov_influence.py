"""Linearised errors against refits, and the two routes against a known truth."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError
from tests.models.markov.cases import NEW, design_of, file, fit, model, moves_of, panel_of, traced
from tests.studies.interview_states import AGE, UNTIL, years

REPORTS = {
    "coefficients": lambda fit, **given: fit.by_move(**given),
    "hazard": lambda fit, **given: fit.hazard(NEW, [60, 75], **given),
    "matrix": lambda fit, **given: fit.transition_matrix(NEW, 60.5, 67, **given),
    "occupancy": lambda fit, **given: fit.predict_occupancy(NEW, [70, 66], start=65, **given),
    "years": lambda fit, **given: fit.life_expectancy(NEW, at=[60, 70.5], until=90, **given),
    "by": lambda fit, **given: fit.life_expectancy(at=65, until=90, by="sex", contrast="difference", **given),
    "ratio": lambda fit, **given: fit.life_expectancy(NEW, at=65, until=90, contrast="ratio", **given),
    "population": lambda fit, **given: fit.life_expectancy(at=65, until=90, initial="ill", **given),
}


class Probe:
    """An engine that sets a statistic's influence beside its refits, along one change in the weights."""

    def covariance(self, statistic, sample):
        change = np.random.default_rng(0).normal(size=len(sample.weights))
        weights = sample.weights[:, None] * (1 + 1e-4 * np.outer(change, [1, -1]))
        up, down = pickle.loads(pickle.dumps(statistic)).reestimate(weights)
        self.sides = change @ statistic.influence(), (up - down) / 2e-4
        return np.eye(len(up))


@pytest.mark.parametrize("report", REPORTS)
def test_influence_is_the_derivative_of_a_refit(report):
    REPORTS[report](fit(), variance=(probe := Probe()))
    assert np.abs(probe.sides[0]).max() > 1e-3
    assert_allclose(*probe.sides, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("returners", ["drop", "rejoin"])
def test_errors_with_dropout_weights_equal_those_of_whole_refits(returners):
    """Each PSU's weight is nudged, and the dropout models and the chain are fitted again from the start."""
    people = file().assign(region=1, psu=file()["psu"] % 3)
    panel = panel_of(people, returners=returners)
    rows = moves_of(panel)

    def expectancy(weights, variance):
        design = design_of(panel.persons.assign(weight=weights))
        dropout = panel.dropout("dropout ~ I(health %in% 2)", design=design)
        found = model("t", variance=variance).fit(rows, design=design, dropout=dropout)
        return found.life_expectancy(at=65, until=90)

    table, weights = expectancy(people["weight"], "ipc"), people["weight"]
    nudged = [expectancy(weights * (1 + 1e-4 * (people["psu"] == g)), False)["estimate"] for g in range(3)]
    totals = (np.array(nudged) - table["estimate"].to_numpy()) / 1e-4
    assert_allclose(table["std_error"], np.sqrt(3 * totals.var(axis=0, ddof=1)), rtol=5e-3)


def test_replicates_agree_with_linearisation():
    found = model("t").fit(traced(), design=design_of(file()))
    linear, jackknife = (found.life_expectancy(at=65, variance=v)["std_error"] for v in (None, "jackknife"))
    assert_allclose(jackknife, linear, rtol=0.06)


def test_the_model_engine_allows_for_estimated_shares():
    by_model, robust = (
        fit().life_expectancy(NEW, at=65, variance=v)["std_error"] for v in ("model", "robust")
    )
    assert_allclose(by_model, robust, rtol=0.15)


def test_both_routes_find_the_truth_and_mixing_them_is_caught():
    people = ip.datasets.ageing_survey(5, n=5000)
    panel, woman = panel_of(people), NEW[:1].assign(education="basic")
    whole, lost = moves_of(panel, traced_until=2021), moves_of(panel)
    dropout, estimator = panel.dropout("dropout ~ age + I(health %in% 2)"), model("t + sex + education")

    def errors(rows, **inputs):
        table = estimator.fit(rows, **inputs).life_expectancy(woman, at=AGE, until=UNTIL, initial="well")
        return ((table["estimate"] - years(0, 0)[0]) / table["std_error"]).to_numpy()

    assert np.abs(errors(whole)).max() < 2.5
    weighted = errors(lost, dropout=dropout)
    assert np.abs(weighted).max() < 2.5
    assert_allclose(errors(whole, dropout=dropout), weighted, atol=0.05)
    with pytest.warns(DataWarning, match="overstates mortality"):
        assert errors(lost)[-1] < -4


def test_rows_made_by_hand_are_questioned_too():
    rows = moves_of(panel_of(file()))
    rows.attrs = {}
    with pytest.warns(DataWarning, match="overstates mortality"):
        model("1").fit(rows)


def test_leaving_out_the_traced_survivors_is_questioned():
    with pytest.warns(DataWarning, match="overstates mortality"):
        model("1").fit(traced()[traced()["to"] != "alive"])
    with pytest.warns(DataWarning, match="overstates mortality"):
        model("1").fit(traced(), subset="to != 'alive'")
    assert not model("1").fit(traced().query("sex == 'male'")).warnings_


def test_rows_that_carry_the_wave_of_their_start_are_questioned():
    panel = panel_of(file())
    rows = moves_of(panel).dropna(subset="wave")
    with pytest.warns(DataWarning, match="may be one off"):
        model("1").fit(rows.assign(wave=rows["wave"] - 2), dropout=panel.dropout("dropout ~ age"))


def test_deaths_need_not_be_out_of_scope():
    fits = [
        model().fit(moves_of(panel), dropout=panel.dropout("dropout ~ age"))
        for panel in (panel_of(file()), panel_of(file(), out_of_scope=None))
    ]
    assert_allclose(fits[0].coef_, fits[1].coef_, rtol=1e-6)
    assert_allclose(fits[0].se_, fits[1].se_, rtol=1e-6)


def test_a_death_under_another_name_is_weighted_as_one():
    panel = panel_of(file())
    rows, dropout = moves_of(panel, death_time=None), panel.dropout("dropout ~ age")
    codes = {"well": "1", "ill": "2", "dead": "3", "alive": "alive"}
    coded = rows.assign(**{name: rows[name].astype(str).map(codes) for name in ("from", "to")})
    fits = [model("1", exact=None, moves=None).fit(each, dropout=dropout) for each in (rows, coded)]
    assert_allclose(*(each.coef_ for each in fits))


def test_bridged_weights_are_refused():
    panel = panel_of(file(), returners="bridge")
    with pytest.raises(InputError, match="dead cannot come back"):
        model().fit(moves_of(panel), dropout=panel.dropout("dropout ~ age"))


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda rows: rows.dropna(), "Everyone in these rows dies"),
        (lambda rows: rows[rows["from"].astype(str) != rows["to"].astype(str)], "Every row ends in another"),
        (
            lambda rows: rows.assign(sex=rows["sex"].mask((rows["to"] == "dead") & (rows["id"] % 2 == 0))),
            "Missing values leave out .* of the deaths but 0%",
        ),
        (
            lambda rows: rows.drop(columns="death_dated").assign(
                stop=rows["stop"].mask(rows["to"] == "dead", rows["start"] + 2)
            ),
            "last as long as those between two interviews",
        ),
    ],
)
def test_rows_chosen_or_dated_by_how_they_end_are_questioned(slip, message):
    panel = panel_of(ip.datasets.ageing_survey(n=1200))
    rows, dropout = moves_of(panel), panel.dropout("dropout ~ age")
    with pytest.warns(DataWarning, match=message):
        model("sex").fit(slip(rows), dropout=dropout)

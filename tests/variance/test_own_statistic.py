"""A user's statistic and a user's engine, through public names alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import InputError, VarianceError
from tests.subjects import design_of, dropout_of, people
from tests.variance.probes import Perturbed

DATA = people()
SURVEY = {"design": design_of(DATA), "dropout": dropout_of(DATA)}


class Rough(ip.variance.Statistic):
    """The mean and the total of ``time``."""

    def __init__(self, rows, weights):
        self.y, self.weights = rows["time"].to_numpy(), weights
        self.estimate = self.reestimate(weights[:, None])[0]

    def reestimate(self, weights):
        return np.c_[self.y @ weights / weights.sum(axis=0), self.y @ weights]


class Smooth(Rough):
    def influence(self):
        return self.weights[:, None] * np.c_[(self.y - self.estimate[0]) / self.weights.sum(), self.y]


class ByPerson:
    def __init__(self, name="mine", **options):
        self.name, self.options = name, options

    def covariance(self, statistic, sample):
        influence = ip.variance.person_influence(statistic, sample, **self.options)
        return influence.T @ influence


def errors(kind=Smooth, **options):
    return ip.with_statistic(kind, DATA, **options).table["std_error"]


@pytest.mark.parametrize("variance", ["auto", "naive", "jackknife"])
def test_a_users_mean_equals_the_packages(variance):
    mine = ip.with_statistic(Smooth, DATA, **SURVEY, variance=variance, names=["mean", "total"]).table
    theirs = ip.describe("~ time", DATA, **SURVEY, variance=variance).table
    columns = ["estimate", "std_error", "conf_low", "conf_high"]
    assert_allclose(mine.loc[mine["term"] == "mean", columns], theirs[columns])


def test_a_total_has_the_weights_on_their_own_scale():
    table = ip.with_statistic(Smooth, DATA, weights="weight").table
    parts = DATA["weight"] * DATA["time"]
    assert_allclose(table.loc[1, ["estimate", "std_error"]], [parts.sum(), np.linalg.norm(parts)])
    assert errors()[0] == pytest.approx(DATA["time"].std(ddof=0) / np.sqrt(len(DATA)))


def test_a_statistic_with_no_influence_gets_replicates():
    assert_allclose(errors(Rough, **SURVEY), errors(**SURVEY, variance="bootstrap"))
    with pytest.raises(VarianceError, match="no influence values"):
        errors(Rough, **SURVEY, variance="ipc")


def test_a_users_engine_can_adjust_for_dropout_in_either_way():
    dropout = {"dropout": SURVEY["dropout"]}
    assert_allclose(errors(**dropout, variance=ByPerson()), errors(**dropout))
    assert_allclose(
        errors(**dropout, variance=ByPerson(through_dropout=False)), errors(**dropout, variance="naive")
    )
    assert_allclose(errors(**SURVEY, variance=Perturbed("region")), errors(**SURVEY), rtol=1e-5)
    assert not np.allclose(errors(**SURVEY, variance="naive"), errors(**SURVEY), rtol=0.01)


def test_an_engines_label_does_not_choose_the_test():
    small, large = (ip.CoxPH(f"Surv(time, event) ~ {terms}").fit(DATA) for terms in ("x", "x + group + wave"))
    tests = {large.anova(small, variance=ByPerson(name)).p_value for name in ("mine", "model", "naive")}
    curves = ip.KaplanMeier("Surv(time, event) ~ group").fit(DATA)
    ranks = {curves.logrank(variance=ByPerson(name)).p_value for name in ("mine", "model", "none")}
    assert len(tests) == len(ranks) == 1


def test_a_statistic_that_breaks_the_contract_is_refused():
    class Transposed(Smooth):
        def influence(self):
            return super().influence().T

    class Unweighted(Smooth):
        def __init__(self, rows, weights):
            super().__init__(rows, np.ones(len(rows)))

    with pytest.raises(VarianceError, match=r"Transposed.influence returned shape \(2, 120\)"):
        errors(Transposed)
    with pytest.raises(VarianceError, match="does not give back its estimate"):
        errors(Unweighted, weights="weight")
    with pytest.raises(InputError, match="Pass the class itself"):
        errors(Smooth(DATA, np.ones(len(DATA))))

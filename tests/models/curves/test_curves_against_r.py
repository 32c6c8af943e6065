import numpy as np
import pytest

import ipcsurv as ip
from ipcsurv.variance import ModelBased
from tests.fixtures.core.cases import EXPECTED, label, same, table


def weights_of(case):
    return "w" if case["weights"] else None


@pytest.mark.parametrize("case", EXPECTED["km"], ids=label)
def test_survfit(case):
    formula = case["formula"] + " + cluster(psu)" * (case["variance"] == "psu")
    variance = ModelBased(rescale=False) if case["variance"] == "model" else "robust"
    fit = ip.KaplanMeier(formula, conf_type=case["conf_type"], variance=variance)
    fit.fit(table(case["data"]), weights=weights_of(case))
    curve, hazard = fit.survival(case["times"]), fit.cumulative_hazard(case["times"])
    counts, quantiles = fit.risk_table(case["times"], weighted=True), fit.quantile()
    means = fit.rmst(max(case["times"]), variance=ModelBased(rescale=False))
    for ours, key in (
        (curve.estimate, "survival"),
        (curve.std_error, "se"),
        (curve.conf_low, "low"),
        (curve.conf_high, "high"),
        (hazard.estimate, "cumhaz"),
        (hazard.std_error, "cumhaz_se"),
        (counts.n_event, "n_event"),
        (quantiles.estimate, "quantile"),
        (quantiles.conf_low, "quantile_low"),
        (quantiles.conf_high, "quantile_high"),
        (means.estimate, "rmst"),
        (means.std_error, "rmst_se"),
    ):
        same(ours, case[key])
    if "start" not in formula:
        # Between observed times, R reports who is at risk at the next one, with any who enter meanwhile.
        same(counts.n_risk, case["n_risk"])


@pytest.mark.parametrize("case", EXPECTED["incidence"], ids=label)
def test_competing_risks(case):
    fit = ip.CumulativeIncidence(case["formula"], variance="robust")
    fit.fit(table(case["data"]), weights=weights_of(case))

    def by_cause(column):
        return column.to_numpy().reshape(-1, len(fit.causes_), len(case["times"])).transpose(0, 2, 1)

    same(by_cause(fit.incidence(case["times"]).estimate), case["incidence"])
    same(by_cause(fit.incidence(case["times"]).std_error), case["se"])
    same(by_cause(fit.cumulative_hazard(case["times"]).estimate), case["cumhaz"])
    same(fit.survival(case["times"]).estimate, case["survival"])
    if not case["weights"] and "start" not in case["formula"]:
        # With no weights or late entry, the delta method and the infinitesimal jackknife coincide.
        same(by_cause(fit.incidence(case["times"], variance="model").std_error), case["se"])


@pytest.mark.parametrize("case", EXPECTED["logrank"], ids=label)
def test_survdiff(case):
    test = ip.KaplanMeier(case["formula"]).fit(table(case["data"])).logrank(case["rho"])
    same(test.statistic, case["chisq"])
    same(test.table.observed, case["observed"])
    same(test.table.expected, case["expected"])
    assert test.df == np.size(case["observed"]) - 1

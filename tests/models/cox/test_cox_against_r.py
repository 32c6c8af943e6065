import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.variance import ModelBased
from tests.fixtures.core.cases import EXPECTED, HERE, label, same, table

FACE_VALUE = ModelBased(rescale=False)
TOTALS = {"(Intercept)": 500, "hv": 230, "x": 20}


@pytest.fixture(scope="module", params=EXPECTED["cox"], ids=label)
def fitted(request):
    case = request.param
    data = table(case["data"])
    return (
        case,
        data,
        ip.CoxPH(case["formula"], ties=case["ties"]).fit(data, weights="w" if case["weights"] else None),
    )


def test_coefficients_and_variances(fitted):
    case, data, fit = fitted
    assert list(fit.coef_.index) == np.atleast_1d(case["names"]).tolist()
    assert (fit.n_, fit.n_events_) == (case["n"], case["events"])
    same(fit.coef_, case["coef"])
    same(fit.cov_, case["var"])
    same(fit.vcov(FACE_VALUE), case["naive_var"])
    same(fit.score(data, weights="w" if case["weights"] else None), case["concordance"])
    if not case["weights"]:
        same(fit.loglik_, case["loglik"])


def test_residuals(fitted):
    case, data, _ = fitted
    model = ip.CoxPH(case["formula"], ties=case["ties"], variance=FACE_VALUE)
    fit = model.fit(data, weights="w" if case["weights"] else None)
    for kind, expected in case["residuals"].items():
        values = pd.DataFrame(fit.residuals(kind)).dropna().to_numpy()
        same(values[:: max(23, len(values) // 8)], expected["rows"])
        same((values**2).sum(axis=0), expected["squares"])


def test_proportional_hazards(fitted):
    case, _, fit = fitted
    for transform, expected in case["zph"].items():
        same(fit.ph_test(transform, variance=FACE_VALUE).table["statistic"], expected)


def test_baseline(fitted):
    case, data, fit = fitted
    # R's uncentred baseline keeps the offset at its mean, where ours puts it at zero.
    offset = np.average(data["o"], weights=data["w"]) if "offset" in case["formula"] else 0.0
    same(np.exp(offset) * fit.baseline_hazard(1e9, extend=True)["estimate"], case["baseline"])
    same(fit.baseline_hazard(1e9, extend=True, centered=True)["estimate"], case["centred_baseline"])


def test_predicted_survival(fitted):
    case, data, fit = fitted
    new = data.iloc[case["new"]]
    curves = fit.predict_survival(new, case["times"], variance=FACE_VALUE)
    same(curves["estimate"], case["survival"])
    same(curves["std_error"], case["survival_se"])
    same(fit.predict_survival(new, case["times"], method="product-limit")["estimate"], case["product_limit"])


def make_design(name):
    data = table("simulated")
    clustered = ip.SurveyDesign(data, weights="w", strata="region", psu="psu")
    return {
        "clustered": lambda: clustered,
        "independent": lambda: ip.SurveyDesign(data, weights="w"),
        "fpc": lambda: ip.SurveyDesign(data, weights="w", strata="region", psu="psu", fpc="size"),
        "domain": lambda: clustered.subset("psu != 2 & x > -1"),
        "linear": lambda: clustered.calibrate("~ h + x", TOTALS),
        "raking": lambda: clustered.calibrate("~ h + x", TOTALS, method="raking"),
        "poststratified": lambda: clustered.poststratify("~ h", {"u": 270, "v": 230}),
        "jackknife": lambda: clustered.replicate("jackknife"),
        "jackknife_mse": lambda: clustered.replicate("jackknife", mse=True),
        "fay": lambda: ip.ReplicateDesign(
            data, replicates=pd.read_csv(HERE / "fay.csv").to_numpy(), weights="w", type="fay", rho=0.4
        ),
        "calibrated_jackknife": lambda: clustered.replicate("jackknife").calibrate("~ h + x", TOTALS),
    }[name]()


@pytest.mark.parametrize("case", EXPECTED["svycoxph"], ids=label)
def test_svycoxph(case):
    fit = ip.CoxPH(case["formula"], ties=case["ties"]).fit(design=make_design(case["design"]))
    same(fit.coef_, case["coef"])
    same(fit.cov_, case["var"])
    if case["design"] != "calibrated_jackknife":
        assert fit.df_ == case["df"]


def test_subset_is_a_domain():
    case = next(case for case in EXPECTED["svycoxph"] if case["design"] == "domain")
    fit = ip.CoxPH(case["formula"]).fit(design=make_design("clustered"), subset="psu != 2 & x > -1")
    same(fit.cov_, case["var"])
    assert fit.df_ == case["df"]

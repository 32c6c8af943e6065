"""An estimate that rests on one PSU or cluster warns on every report, and nothing else does."""

import warnings

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import VarianceWarning
from ipcsurv.inference._one_unit import columns_on_one_unit
from ipcsurv.variance import Replicate
from tests.subjects import SUBJECTS, design_of, people

_RNG, _K = np.random.default_rng(0), np.arange(240)
DATA = pd.DataFrame({"t": _RNG.exponential(10, 240), "x": _RNG.normal(size=240), "psu": _K % 12})
DATA = DATA.assign(w=1.0 + _K % 5, area=np.where(_K % 12 == 0, "a", "b"), pair=_K // 2)
DESIGN = ip.SurveyDesign(DATA, weights="w", psu="psu")
NEW = {"x": [0.5], "area": ["a"]}


def heard(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(w.message) for w in caught if "one PSU or cluster" in str(w.message))


@pytest.mark.parametrize("subject", [s for s in SUBJECTS if s.is_survey], ids=lambda s: s.name)
def test_every_estimator_warns_at_fit_and_keeps_it(subject):
    data = people().assign(psu=np.arange(120) // 3 % 4)
    data["group"] = np.where((data.region == 0) & (data.psu == 0), "a", "b")
    fits = []
    assert heard(lambda: fits.append(subject.fit(data, design=design_of(data))))
    assert "one PSU or cluster" in " ".join(fits[0].warnings_)


@pytest.mark.parametrize("model", [ip.CoxPH, ip.AFT, ip.PiecewiseExponential])
def test_the_terms_are_named(model):
    said = heard(lambda: model("Surv(t) ~ area + x:area").fit(design=DESIGN))
    assert "'areab'" in said and "'areaa:x'" in said and "areab:x" not in said


@pytest.mark.parametrize("engine", ["binder", "jackknife", Replicate(n=20, method="linearized")])
def test_every_report_warns_under_an_engine_that_uses_the_psus(engine):
    cox = ip.CoxPH("Surv(t) ~ x + area", variance="model").fit(design=DESIGN)
    km = ip.KaplanMeier("Surv(t) ~ area", variance="model").fit(design=DESIGN)
    for report in (cox.vcov, cox.summary, cox.anova, cox.ph_test, km.median, km.logrank, km.summary):
        assert heard(lambda report=report: report(variance=engine))
    assert heard(lambda: cox.predict_survival(NEW, 5, variance=engine))
    assert heard(lambda: km.rmst_difference(5, variance=engine))
    assert not heard(lambda: (km.survival(5), km.survival(5, variance="robust"), cox.summary()))
    with pytest.warns(VarianceWarning):
        assert "one PSU" in " ".join(cox.summary(variance=engine).warnings)


def test_a_covariate_that_is_the_cluster():
    assert heard(lambda: ip.CoxPH("Surv(t) ~ area + cluster(area)").fit(DATA))


@pytest.mark.parametrize("type", ["jackknife", "bootstrap"])
def test_psus_are_found_in_adjusted_replicate_weights(type):
    columns = DESIGN.replicate(type, n=40, random_state=0).replicate_weights()
    columns *= np.random.default_rng(1).uniform(0.95, 1.05, columns.shape)
    design = ip.ReplicateDesign(DATA, weights="w", replicates=columns, type="other", scale=1)
    assert heard(lambda: ip.KaplanMeier("Surv(t) ~ area").fit(design=design))
    assert not heard(lambda: ip.KaplanMeier("Surv(t) ~ I(psu < 2)").fit(design=design))


@pytest.mark.parametrize("model", [ip.CoxPH, ip.PiecewiseExponential])
def test_a_stratum_in_one_psu_spoils_only_its_own_baseline(model):
    fit = model("Surv(t) ~ x + strata(area)").fit(design=DESIGN)
    fit.summary(), fit.predict(NEW), fit.predict_survival(NEW | {"area": ["b"]}, [1, 2, 5, 9])
    assert "'area=a'" in heard(lambda: fit.predict_survival(NEW, 5))
    assert heard(lambda: fit.predict_survival(NEW, [1, 2, 5, 9], variance="jackknife"))


def test_matched_pairs_and_a_psu_taken_with_certainty_are_quiet():
    ip.CoxPH("Surv(t) ~ x + strata(pair) + cluster(pair)").fit(DATA).summary()
    data = DATA.assign(n1=np.where(DATA.area == "a", 1, 50), n2=200, person=_K)
    design = ip.SurveyDesign(data, strata="area", psu=["psu", "person"], fpc=["n1", "n2"])
    assert ip.KaplanMeier("Surv(t) ~ area").fit(design=design).survival(5).std_error[0] > 0.05


@pytest.mark.parametrize("seed", range(20))
def test_the_columns_marked_are_those_that_a_deletion_leaves_unidentified(seed):
    rng = np.random.default_rng(seed)
    units = rng.integers(0, 6, 60)
    x = np.c_[1e6 + rng.normal(size=60), rng.random((60, 3)) < 0.05, rng.integers(0, 2, 6)[units]]
    x = x[:, np.ptp(x, axis=0) > 0]
    expected = np.zeros(x.shape[1], dtype=bool)
    for unit in range(6):
        rest = x[units != unit] - x[units != unit].mean(axis=0)
        _, values, axes = np.linalg.svd(rest)
        expected |= (np.abs(axes[values < 1e-7]) > 1e-6).any(axis=0)
    assert columns_on_one_unit(lambda rows: x[rows], x.shape[1], units).tolist() == expected.tolist()

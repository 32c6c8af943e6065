"""The reference panel, whose standard errors come from refitting in R under perturbed weights."""

from contextlib import nullcontext

import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import VarianceWarning

COX = "Surv(start, stop, event) ~ x1 + sex + strata(region)"
WEEKS = [8, 20, 35, 60]
ENGINES = ["naive", "ipc", "projection", "jackknife"]


@pytest.fixture(scope="module")
def sampling(reference):
    return {
        "design": ip.SurveyDesign(reference.persons, id="id", weights="weight", strata="region", psu="psu"),
        "dropout": ip.DropoutModel("dropout ~ age + jstat", id="id", wave="wave").fit(reference.waves),
    }


def expecting(engine):
    return pytest.warns(VarianceWarning, match="overfits") if engine == "projection" else nullcontext()


def check(expected, engine, labels, estimate, std_error):
    assert [str(label) for label in labels] == list(expected["estimate"])
    assert_allclose(estimate, list(expected["estimate"].values()), rtol=1e-6)
    assert_allclose(std_error, list(expected[engine].values()), rtol=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_kaplan_meier(reference, sampling, engine):
    with expecting(engine):
        fit = ip.KaplanMeier("Surv(start, stop, event) ~ 1", variance=engine).fit(reference.rows, **sampling)
    curve = fit.survival(WEEKS)
    check(reference.expected["km"], engine, curve.time.astype(int), curve.estimate, curve.std_error)


@pytest.mark.parametrize("engine", ENGINES)
def test_incidence(reference, sampling, engine):
    fit = ip.CumulativeIncidence("Surv(start, stop, exit) ~ 1", censored="censored", variance=engine)
    with expecting(engine):
        fit.fit(reference.rows, **sampling)
    job = fit.incidence(WEEKS).query("cause == 'job'")
    check(reference.expected["incidence_job"], engine, job.time.astype(int), job.estimate, job.std_error)


@pytest.mark.parametrize(
    ("ties", "engine"), [*(("breslow", engine) for engine in ENGINES), ("efron", "naive"), ("efron", "ipc")]
)
def test_cox(reference, sampling, ties, engine):
    with expecting(engine):
        fit = ip.CoxPH(COX, ties=ties, variance=engine).fit(reference.rows, **sampling)
    check(reference.expected[f"cox_{ties}"], engine, fit.coef_.index, fit.coef_, fit.se_)


def test_one_fit_gives_every_engine(reference, sampling):
    fit = ip.CoxPH(COX, ties="breslow").fit(reference.rows, **sampling)
    with expecting("projection"):
        table = fit.compare_variance(ENGINES)
    for engine in ENGINES:
        check(reference.expected["cox_breslow"], engine, table.index, table["estimate"], table[engine])
    assert_allclose(fit.se_, table["ipc"], rtol=1e-12)

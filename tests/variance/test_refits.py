"""A fit's reports share the refits of its replicates."""

import pickle

import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.inference import _coefficients
from ipcsurv.models.cox import _coefficients as cox_coefficients
from ipcsurv.variance import Replicate, _refits
from tests.models.small_panel import ROWS, Weighting

SURV = "Surv(start, stop, event) ~ x + sex"
MODELS = {
    "cox": ip.CoxPH(SURV),
    "fine-gray": ip.FineGray(SURV.replace("event", "cause")),
    "aft": ip.AFT(SURV),
    "glm": ip.GLM("x ~ age + sex"),
}


def fitted(name, **options):
    engine = Replicate(n=60, random_state=1, **options)
    return MODELS[name].set_params(variance=engine).fit(ROWS, design=Weighting().arguments()["design"])


def errors(fit):
    options = {} if isinstance(fit, ip.GLM) else {"times": 5}
    return fit.standardize("sex", **options)["std_error"]


@pytest.mark.parametrize(("name", "n_jobs"), [*((name, 1) for name in MODELS), ("fine-gray", 2)])
def test_later_reports_solve_nothing_and_give_the_same_errors(name, n_jobs, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_refits, "_MAX_BYTES", 0)
        expected = errors(fit := fitted(name))
        assert not fit._sample._refits
    fit = pickle.loads(pickle.dumps(fitted(name, n_jobs=n_jobs)))
    for module in (_coefficients, cox_coefficients):
        monkeypatch.delattr(module, "solve_nearby")
    assert_allclose(errors(fit._under(Replicate(n=60, random_state=1))), expected, rtol=1e-9)


def test_other_draws_and_other_models_of_the_sample_have_their_own_refits():
    fit, engine = fitted("cox"), Replicate(n=60, random_state=2)
    design = Weighting().arguments()["design"]
    assert_allclose(fit.vcov(engine), ip.CoxPH(SURV, variance=engine).fit(ROWS, design=design).cov_)
    alone = ip.CoxPH(SURV.removesuffix(" + sex"), variance=fit.variance).fit(ROWS, design=design)
    assert_allclose(fit.backward(1e-30, keep="x").se_, alone.se_)

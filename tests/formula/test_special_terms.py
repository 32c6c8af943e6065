"""Whose function a name means, NumPy's functions, brackets in a formulaic.Formula, and (1 | id)."""

import formulaic
import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula import model_frame

rng = np.random.default_rng(0)
ROWS = pd.DataFrame({"t": rng.exponential(size=60), "x": rng.uniform(1, 3, 60), "z": rng.normal(size=60)})
ROWS = ROWS.assign(id=np.arange(60) // 3, a=np.arange(60) % 2, b=np.arange(60) % 3 // 2)


@pytest.mark.parametrize("kind", [ip.CoxPH, ip.AFT])
@pytest.mark.parametrize(
    "name", ["frailty", "frailty.gamma", "strata", "cluster", "offset", "tt", "pspline", "C", "ns", "withNA"]
)
def test_a_function_in_the_context_wins(kind, name):
    fit = kind(f"Surv(t) ~ {name}(x) * z", context={name: np.sqrt}).fit(ROWS)
    plain = kind("Surv(t) ~ sqrt(x) * z").fit(ROWS)
    assert f"{name}(x):z" in fit.coef_.index
    np.testing.assert_allclose(fit.se_, plain.se_)
    pd.testing.assert_frame_equal(fit.predict(ROWS.head(3)), plain.predict(ROWS.head(3)))


def test_a_prefix_or_a_constant_leaves_a_special_ours():
    assert model_frame("~ x + survival::strata(a)", ROWS, context={"strata": np.sqrt}).strata.n == 2
    assert model_frame("~ x + strata(a)", ROWS, context={"strata": 3}).strata.n == 2


@pytest.mark.parametrize(
    "term",
    [
        "I((x - 2)^2)",
        "I(x - 2^2)",
        "I((x * z)^2)",
        "I((-z)^2)",
        "I(x^(1/2))",
        "I((a & b) == 0)",
        "I(x^2 + 1)",
    ],
)
def test_formulaic_keeps_its_brackets(term):
    ours, theirs = (model_frame(f, ROWS) for f in (f"t ~ {term}", formulaic.Formula(f"t ~ {term}")))
    assert ours.names == theirs.names
    np.testing.assert_array_equal(ours.matrix(), theirs.matrix())


def test_terms_that_formulaic_takes_for_one_are_refused():
    with pytest.raises(FormulaError, match="as text"):
        model_frame(formulaic.Formula("t ~ I((x + z)^2) + I(x + z^2)"), ROWS)


def test_numpys_functions_give_numpys_values():
    x, z = np.arange(1, 61) / 20, ROWS.z.to_numpy()
    expected = {
        "np.round(x, 1)": np.round(x, 1),
        "np.round(x, decimals = 1)": np.round(x, 1),
        "np.clip(x, z, 2)": np.clip(x, z, 2),
        "I(x / np.std(x, ddof = 1))": x / np.std(x, ddof=1),
        "I(x / np.var(x) - np.max(x))": x / np.var(x) - x.max(),
    }
    for term, values in expected.items():
        np.testing.assert_allclose(model_frame(f"~ 0 + {term}", ROWS.assign(x=x)).matrix()[:, 0], values)


@pytest.mark.parametrize("term", ["np.log(x, 2)", "I(x - np.max(x, 0))", "np.minimum(x, z, 1)"])
def test_rs_arguments_are_not_numpys(term):
    with pytest.raises(FormulaError, match="at most"):
        model_frame(f"~ {term}", ROWS)


def test_a_random_intercept_is_a_grouping_and_no_column():
    rows = ROWS.assign(id=ROWS.id.mask(ROWS.index == 0))
    frame = model_frame("t ~ x + (1 | id)", rows, random_intercept=True)
    assert frame.names == ["(Intercept)", "x"]
    assert frame.random_intercept.label == "(1 | id)" and frame.missing == {"id": 1}
    np.testing.assert_array_equal(frame.random_intercept.groups.codes, ROWS.id[1:])
    assert frame.spec.transform(ROWS[["x"]]).matrix.shape == (60, 2)
    assert model_frame("t ~ (1 | a:b)", ROWS, random_intercept=True).random_intercept.groups.n == 4


@pytest.mark.parametrize(
    "right", ["(1 + x | id)", "(x | id)", "x + 1 | id", "(1 | a / b)", "(1 | a) + (1 | b)", "x:(1 | id)"]
)
def test_other_random_effects_are_refused(right):
    with pytest.raises(FormulaError):
        model_frame(f"t ~ {right}", ROWS, random_intercept=True)


@pytest.mark.parametrize("kind", [ip.CoxPH, ip.AFT, ip.KaplanMeier])
def test_other_estimators_name_the_remedies(kind):
    with pytest.raises(FormulaError, match=r"cluster\(id\).*frailty\(id\)"):
        kind("Surv(t) ~ a + (1 | id)").fit(ROWS)


def test_a_logical_or_is_still_a_term():
    assert model_frame("~ (a | b)", ROWS).names[1] == "a | bTRUE"

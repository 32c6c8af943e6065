"""Contrasts and transforms against R and formulaic, and the spellings that statsmodels' users type."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import formulaic
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ipcsurv.exceptions import DataWarning, FormulaError
from ipcsurv.formula._frame import evaluate_mask, formula_columns, model_frame

R = json.loads((Path(__file__).parents[1] / "fixtures" / "contrasts" / "expected.json").read_text())


@pytest.mark.parametrize("case", R["contrasts"], ids=lambda case: case["side"])
def test_contrasts_are_rs(data, case):
    frame = model_frame(f"~ {case['side']}", data[:30])
    assert frame.names == case["names"]
    assert_allclose(frame.matrix()[:8], case["values"], atol=1e-12)
    assert_allclose(frame.spec.transform(data[1:2]).matrix, case["values"][1:2], atol=1e-12)


@pytest.mark.parametrize(
    "side",
    [
        "C(f, Treatment('b'))",
        "C(f, Treatment(reference='c')) * x",
        "C(f, contr.treatment('c'))",
        "C(f, contr.treatment(base='b'))",
        "C(k) + C(f, Sum)",
        "C(k, Treatment(2))",
        "C(f, Helmert()) + C(k, Poly)",
        "C(f, Diff)",
        "C(f, levels=['c', 'a', 'b'])",
        "center(x) + standardize(z) + scale(x * z)",
        "standardize(x, ddof=1, center=False)",
        "0 + cr(x, df=4)",
        "0 + cc(x, df=4)",
        "cr(x, df=3, constraints='center')",
        "0 + cr(x, knots=[45, 55], lower_bound=20, upper_bound=90)",
        "cc(x, df=3, constraints='center', lower_bound=0, upper_bound=100)",
        "np.log(x) + np.sqrt(x) + np.power(z, 2) + I(x ** 2) + np.maximum(z, 0)",
        "np.where(z > 0, x, 1) + np.clip(z, -1, 1) + np.arctan(z)",
        "Q('a b') + np.log(Q('a b'))",
    ],
)
def test_formulaics_matrices_and_their_replay(data, side):
    data = data[["f", "x", "z"]].assign(k=np.arange(len(data)) % 3 + 1, **{"a b": data.x})
    new = data[:4].assign(x=data.x[:4] + 30)
    expected = formulaic.model_matrix(side, data)
    for formula in (f"~ {side}", formulaic.Formula(side)):
        frame = model_frame(formula, data)
        assert_allclose(frame.matrix(), expected, atol=1e-10)
        replayed = pickle.loads(pickle.dumps(frame.spec)).transform(new).matrix
        assert_allclose(replayed, expected.model_spec.get_model_matrix(new), atol=1e-9)


def test_a_basis_that_sums_to_one_loses_a_column_to_the_intercept(data):
    whole = model_frame("~ 0 + cr(x, df = 4)", data).matrix()
    frame = model_frame("~ cr(x, df = 4)", data, baseline=True)
    assert frame.names == [f"cr(x, df = 4){k}" for k in (2, 3, 4)]
    assert_allclose(frame.matrix(), whole[:, 1:])


@pytest.mark.parametrize("term", ["center(xn)", "standardize(xn)", "cr(xn, df = 3)", "cc(xn, df = 3)"])
def test_transforms_learn_from_the_known_values(data, term):
    known = data[data.xn.notna()]
    assert len(known) < len(data)
    assert_allclose(model_frame(f"~ {term}", data).matrix(), model_frame(f"~ {term}", known).matrix())


def test_a_formula_object_is_text_and_is_never_run(data):
    data = data.assign(**{"a b": data.z, "e": 1})
    formula = formulaic.Formula("Surv(x, e == 1) ~ `a b` * f + {z ** 2} + strata(s) - 1")
    frame = model_frame(formula, data, baseline=True)
    assert frame.names == ["`a b`", "fb", "fc", "I(z^2)", "`a b`:fb", "`a b`:fc"]
    assert formula_columns("~ C(f, sum)", data.assign(sum=1)) == ["f"]
    with pytest.raises(FormulaError, match="no function 'print'"):
        model_frame(formulaic.Formula("print(x)"), data)
    with pytest.raises(FormulaError, match="one right side"):
        model_frame(formulaic.Formula("z ~ x | f"), data)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("C(f, contr.smu)", "Did you mean 'contr.sum'"),
        ("C(f, Treatment('z'))", "not one of the levels"),
        ("C(f, contr.sum(4))", "there are 3"),
        ("C(f, Sum('a'))", "no reference level"),
        ("C(f, base = 7)", "position"),
        ("cr(x)", "either df or knots"),
        ("Q(x)", "in quotes"),
        ("grepl('(', f)", "fixed = TRUE"),
    ],
)
def test_refusals(data, term, message):
    with pytest.raises(FormulaError, match=message):
        model_frame(f"~ {term}", data)


def test_a_reference_that_may_not_be_the_one_meant(data):
    with pytest.warns(DataWarning, match="reference level is '1'"):
        model_frame("~ C(k, base = 2)", data.assign(k=np.arange(len(data)) % 3))
    frame = model_frame("~ C(f, Treatment('b'))", data, keep=data.f != "b")
    with pytest.raises(FormulaError, match="No row used has 'b'"):
        frame.matrix()


def test_text_functions(data):
    table = data[:3].assign(s=["Not eligible (died)", "interviewed", None])
    for test, expected in [
        ("grepl('^not|xyz', s, ignore.case = TRUE)", [True, False, False]),
        ("!grepl('(d', s, fixed = TRUE)", [False, True, True]),
        ("!startsWith(s, 'Not')", [False, True, False]),
        ("endsWith(toupper(s), 'ED')", [False, True, False]),
    ]:
        assert evaluate_mask(test, table).tolist() == expected


def test_formulaic_is_imported_only_when_it_is_needed():
    fit = "ip.CoxPH('Surv(t) ~ C(g)').fit({'t': [1, 2, 3, 4], 'g': [1, 2, 1, 2]})"
    code = f"import sys, ipcsurv as ip; {fit}; assert 'formulaic' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])

"""What the formula hands to a Cox model: time transforms, penalised splines, frailties, sparse matrices."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ipcsurv.exceptions import FormulaError
from ipcsurv.formula._frame import evaluate_numbers, expression_names, model_frame

R = json.loads((Path(__file__).parents[1] / "fixtures" / "contrasts" / "expected.json").read_text())


def cox_frame(side, data):
    return model_frame(f"~ {side}", data, baseline=True, cox_terms=True)


@pytest.mark.parametrize("case", R["splines"], ids=lambda case: case["side"])
def test_the_penalised_basis_is_rs(data, case):
    frame = cox_frame(case["side"], data[:30])
    assert frame.names == case["names"]
    assert_allclose(frame.matrix()[:8], case["values"], atol=1e-12)
    assert_allclose(frame.spec.transform(data[:2]).matrix, case["values"][:2], atol=1e-12)


def test_each_term_is_reported_with_its_options(data):
    frame = cox_frame("z + tt(z > 0) + frailty(f, theta = 0.5) + pspline(x, df = 2)", data)
    assert frame.time_terms == {"tt(z > 0)": 1}
    assert_array_equal(frame.matrix()[:, 1], data.z > 0)
    assert frame.splines == {"pspline(x, df = 2)": (list(range(2, 9)), {"df": 2, "theta": None})}
    label, groups, options = frame.frailty
    assert (label, options) == ("frailty(f, theta = 0.5)", {"theta": 0.5, "df": None})
    assert_array_equal(groups.keys.f[groups.codes], data.f)
    assert_array_equal(frame.spec.transform(data.drop(columns="f")).matrix, frame.matrix())


@pytest.mark.parametrize(
    ("side", "message"),
    [
        ("tt(x):z", "interaction"),
        ("log(tt(x))", "term of its own"),
        ("tt(f)", 'x == "c"'),
        ("pspline(x, df = 1)", "above 1"),
        ("pspline(x, theta = 2)", "between 0 and 1"),
        ("frailty(f) + frailty(s)", "one frailty"),
        ("frailty(f, theta = 1, df = 2)", "not both"),
        ("frailty.gaussian(f)", "gamma"),
    ],
)
def test_refusals(data, side, message):
    with pytest.raises(FormulaError, match=message):
        cox_frame(side, data)


@pytest.mark.parametrize("term", ["tt(x)", "pspline(x)", "frailty(f)"])
def test_other_models_refuse_them(data, term):
    with pytest.raises(FormulaError, match="only for CoxPH"):
        model_frame(f"~ {term}", data)


def test_an_expression_on_arrays():
    x, t = np.array([1.0, 2.0]), np.array([3.0, 4.0])
    assert_allclose(evaluate_numbers("x * log(t + k)", {"x": x, "t": t}, {"k": 20}), x * np.log(t + 20))
    assert expression_names("x * log(t + x)") == ["x", "t"]


@pytest.mark.parametrize(
    "side",
    [
        "1",
        "0 + f",
        "x * f * s",
        "ns(x, 3):f + flag",
        "C(f, SAS) * C(s, sum)",
        "cr(x, df = 4) * f",
        "x:strata(f)",
    ],
)
@pytest.mark.parametrize("baseline", [False, True])
def test_the_sparse_matrix_is_the_dense_one(data, side, baseline):
    frame = model_frame(f"~ {side}", data, baseline=baseline)
    dense, sparse = frame.matrix(), frame.sparse_matrix()
    assert_allclose(sparse.toarray(), dense, rtol=1e-15)
    assert sparse.nnz == np.count_nonzero(dense) <= frame.nonzero_share * dense.size + 1e-9


def test_many_levels_take_no_array_of_rows_by_levels():
    n = 50_000
    frame = cox_frame("x + factor(g)", pd.DataFrame({"x": np.linspace(1, 2, n), "g": np.arange(n) % 2000}))
    tracemalloc.start()
    shape, peak = frame.sparse_matrix().shape, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert shape == (n, 2000)
    assert peak < 200 * n

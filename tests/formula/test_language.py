"""Parsing, evaluation, error messages and limits."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from ipcsurv.exceptions import DataWarning, FormulaError, InputError
from ipcsurv.formula._frame import evaluate_mask, formula_columns, model_frame


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + x", "needs a ~"),
        ("time ~ age +", "found the end of the text"),
        ("time ~ age ~ x", "one ~"),
        ("time ~ log(age", r"Expected ',' or '\)'"),
        ("time ~ my var", "backticks"),
        ("time ~ I(f == 'a)", "never closed"),
        ("time ~ d$age", "Name the column alone"),
        ("time ~ I(a > 1 and b > 1)", "Write &"),
        ("time ~ I(a > 1 && b > 1)", "Write &"),
        ("time ~ I(z<-1)", "space after <"),
        ("time ~ I(0 < a < 2)", "chained"),
        ("time ~ 2 * age", r"inside I\(\)"),
        ("time ~ age^0.5", r"inside I\(\)"),
        ("time ~ 1:age", "no terms"),
        ("time ~ agee", "Did you mean 'age'"),
        ("time ~ ph_ecog", "Did you mean 'ph.ecog'"),
        ("time ~ fctor(a)", "Did you mean 'factor'"),
        ("time ~ np.logg(x)", "Did you mean 'log'"),
        ("surv(time, status) ~ 1", "Did you mean 'Surv'"),
        ("time ~ ns(x, knotts = 3)", "Did you mean 'knots'"),
        ("time ~ strata(f, na.grup = TRUE)", "Did you mean 'na.group'"),
        ("time ~ ns(x, df = 2, df = 3)", "twice"),
        ("time ~ cut(x)", "needs its argument 'breaks'"),
        ("time ~ sqrt(x, 2)", "at most 1"),
        ("time ~ frailty(id)", r"frailty\(\) is only for CoxPH"),
        ("time ~ pspline(age)", r"pspline\(\) is only for CoxPH"),
        ("time ~ tt(age)", r"tt\(\) is only for CoxPH"),
        ("time ~ I(strata(f))", "term of its own"),
        ("time ~ age:cluster(id)", "interaction"),
        ("time ~ cluster(id) + cluster(a)", "one cluster"),
        ("time ~ I(a == c(1, 2))", "%in%"),
        ("time ~ I(1:2)", "2 values"),
        ("time ~ log(f)", "column 'f' is text"),
        ("time ~ I(f == 1)", "column 'f' is text"),
        ("time ~ I(u > 'a')", "no order"),
        ("time ~ I(xn - mean(xn))", "na.rm = TRUE"),
        ("time ~ ifelse(flag, u, 'x')", "as.character"),
        ("time ~ relevel(f, 'B')", "Did you mean 'b'"),
        ("time ~ factor(a, labels = c('x', 'y'))", "2 labels for 4 levels"),
        ("time ~ ns(a, df = 8)", "strictly between"),
        ("time ~ poly(a, 4)", "distinct values"),
        ("time ~ scale(0 * x)", "does not vary"),
        ("time ~ factor(0 * x)", "only one level"),
        ("f ~ age", 'f == "'),
        ("time ~ eval(x)", "no function 'eval'"),
        (None, "must be text"),
    ],
)
def test_a_fault_is_explained(data, formula, message):
    with pytest.raises(FormulaError, match=message):
        model_frame(formula, data).matrix()


@pytest.mark.parametrize(
    ("side", "message"),
    [
        ("log(z)", "missing in 67 rows"),
        ("cut(age, c(30, 50, 70))", "outside the breaks"),
        ("factor(a, levels = 0:2)", r"\('3'\) is not among the levels"),
        ("as.numeric(factor(a))", "position"),
        ("relevel(factor(a), ref = 2)", "reference level is '1'"),
        ("I(f == 'B')", "Did you mean 'b'"),
        ("I(f %in% c('a', 'B'))", "Did you mean 'b'"),
        ("bs(x, Boundary.knots = c(10, 90))", "extrapolated"),
        ("o", r"factor\(o, ordered = FALSE\)"),
        ("factor(o)", "polynomial contrasts"),
    ],
)
def test_a_trap_warns_at_the_callers_line(data, side, message):
    with pytest.warns(DataWarning, match=message) as caught:
        model_frame(f"~ {side}", data).matrix()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    "side",
    [
        "x + " * 6000 + "x",
        "(" * 5000 + "x" + ")" * 5000,
        "I(" + "-" * 5000 + "x)",
        "I(" + "x^" * 5000 + "x)",
        "(" + "+".join(f"v{i}" for i in range(40)) + ")^40",
        "*".join(f"v{i}" for i in range(40)),
        "factor(x):factor(z):factor(e)",
        "ns(x, df = 1e9)",
        "poly(x, 1e9)",
        "cut(x, 1e9)",
        "I(x %in% 1:1e12)",
        "cut(x, seq(0, 100, by = 1e-9))",
    ],
    ids=lambda side: side[:20],
)
def test_limits(data, side):
    with pytest.raises(FormulaError, match=r"limit|may have"):
        model_frame(f"~ {side}", data).matrix()


def test_a_huge_matrix_is_refused_before_it_is_allocated():
    model = model_frame("~ factor(g)", pd.DataFrame({"g": np.arange(200_000) % 4_000}))
    tracemalloc.start()
    with pytest.raises(InputError, match="800,000,000 values"):
        model.matrix()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000_000


def test_a_long_sum_is_not_deep():
    wide = pd.DataFrame(np.eye(3, 1500)).add_prefix("v")
    total = " + ".join(wide.columns)
    np.testing.assert_array_equal(model_frame(f"~ 0 + {total}", wide).matrix(), wide)
    np.testing.assert_array_equal(model_frame(f"~ 0 + I({total})", wide).matrix(), np.ones((3, 1)))


def test_context_gives_functions_and_constants(data):
    context = {"clip": np.clip, "top": 60, "age": 0, "wanted": ["a", "c"]}
    model = model_frame("~ 0 + clip(age, 30, top) + as.numeric(f %in% wanted)", data, context=context)
    expected = np.column_stack([data.age.clip(30, 60), data.f != "b"])
    np.testing.assert_array_equal(model.matrix(), expected)
    spec = pickle.loads(pickle.dumps(model.spec))
    np.testing.assert_array_equal(spec.transform(data.head(1).assign(top=0)).matrix, expected[:1])


def test_a_context_function_may_return_a_matrix_or_text_and_cannot_change_the_data(data):
    def both(x, *, power):
        x -= 1
        return np.column_stack([x, x**power])

    context = {"both": both, "initial": lambda s: [word[0].upper() for word in s]}
    model = model_frame("~ both(z, power = 2) + initial(s) + z", data, context=context)
    assert model.names[1:5] == ["both(z, power = 2)1", "both(z, power = 2)2", "initial(s)B", "initial(s)C"]
    np.testing.assert_allclose(model.matrix()[:, [2, -1]].T, [(data.z - 1) ** 2, data.z])
    with pytest.raises(FormulaError, match=r"In both\(z\).*TypeError"):
        model_frame("~ both(z)", data, context=context)


def test_masks_are_false_where_the_answer_is_missing(data):
    np.testing.assert_array_equal(evaluate_mask("!(xn > 50)", data), data.xn <= 50)
    np.testing.assert_array_equal(
        evaluate_mask("~ fn != 'a' | flag", data), data.fn.isin(["b", "c"]) | data.flag
    )
    assert evaluate_mask("1 / 0 > 1", data).sum() == len(data)
    with pytest.raises(FormulaError, match="true or false"):
        evaluate_mask("age", data)


def test_the_dot_skips_the_response_and_excluded_columns(data):
    small = data[["time", "my var", "status", "id", "f"]]
    model = model_frame("Surv(time, status) ~ .", small, exclude=["id"], baseline=True)
    assert model.names == ["`my var`", "fb", "fc"]
    assert formula_columns("Surv(time, status) ~ log(x) + pi:strata(f)", data) == ["time", "status", "x", "f"]

"""Rows, groups, column types and new data."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ipcsurv.exceptions import DataWarning, InputError
from ipcsurv.formula._frame import model_frame

MIXED = "Surv(time, status) ~ I(age^2) + factor(an) + fn + flag + xn + strata(g) + cluster(id)"


def assert_same(model, other):
    assert model.names == other.names
    assert_array_equal(model.rows, other.rows)
    assert_array_equal(model.matrix(), other.matrix())
    assert_array_equal(model.responses[0].status, other.responses[0].status)
    assert_array_equal(model.strata.codes, other.strata.codes)
    assert_array_equal(model.cluster, other.cluster)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.astype(object),
        lambda d: d.astype({"age": "int8", "status": "uint8", "an": "float32"}),
        lambda d: d.astype(dict.fromkeys(["fn", "g", "an", "id"], "category")),
        lambda d: d.astype({"xn": pd.SparseDtype(float)}),
        lambda d: d.assign(age=[Decimal(v) for v in d.age], id=d.id + 2**60),
        lambda d: d.assign(fn=d.fn.str.encode("utf-8"), g=d.g.str.encode("utf-8")),
        lambda d: d.assign(an=d.an.replace(0, 5.397605346934028e-79)),
        lambda d: d.set_axis([0] * len(d)),
    ],
    ids=["nullable", "object", "small", "categorical", "sparse", "decimal", "bytes", "xport zero", "index"],
)
def test_the_storage_of_a_column_changes_nothing(data, change):
    assert_same(model_frame(MIXED, change(data)), model_frame(MIXED, data))


def test_arrow_columns(data):
    pytest.importorskip("pyarrow")
    assert_same(model_frame(MIXED, data.convert_dtypes(dtype_backend="pyarrow")), model_frame(MIXED, data))


def test_a_model_frame_pickles_and_shares_nothing_with_the_table(data):
    table = data.dropna().copy()
    model = model_frame(MIXED, table)
    before = pickle.loads(pickle.dumps(model))
    table.loc[:, ["xn", "time"]] = 0.0
    model.matrix()[:] = 0
    assert_same(model, before)
    assert_array_equal(model.responses[0].stop, before.responses[0].stop)
    assert model.matrix().flags.f_contiguous


def test_rows_outside_keep_give_no_levels_and_no_missing_counts(data):
    keep = (data.f != "a").to_numpy()
    model = model_frame(
        "flag ~ f + xn + offset(z) + offset(e)", data.assign(z=data.z.where(keep, np.inf)), keep=keep
    )
    used = keep & data.xn.notna()
    assert model.names == ["(Intercept)", "fc", "xn"]
    assert (model.n_input, model.outcome.label, model.responses) == (120, "flag", ())
    assert model.missing == {"xn": (keep & ~used).sum()}
    assert model.terms == {"f": [1], "xn": [2]}
    assert_array_equal(model.rows, np.flatnonzero(used))
    assert_array_equal(model.incomplete, np.flatnonzero(keep & ~used))
    assert_array_equal([model.outcome.values, model.offset], [data.flag[used], (data.z + data.e)[used]])
    assert list(model.variables["f"]) == list(data.f[used])


def test_no_rows_left(data):
    with pytest.raises(InputError, match="x in 120"):
        model_frame("~ x", data.assign(x=np.nan))
    with pytest.raises(InputError, match="leave no rows"):
        model_frame("~ x", data, keep=np.zeros(120, dtype=bool))


def test_groups_hold_the_original_values(data):
    groups = model_frame("~ flag + strata(a, g) + o + cluster(id)", data).groups()
    columns = ["flag", "a", "g", "o"]
    assert groups.keys.iloc[groups.codes].to_numpy().tolist() == data[columns].to_numpy().tolist()
    assert_array_equal(groups.codes, data.groupby(columns, observed=True).ngroup())
    assert groups.labels[0] == "flag=FALSE, a={}, g={}, o={}".format(*groups.keys.iloc[0, 1:])
    whole = model_frame("~ 1", data).groups()
    assert (whole.n, whole.keys.shape, whole.codes.max()) == (1, (1, 0), 0)
    assert model_frame("~ f", data[data.f == "a"]).groups().labels == ["f=a"]


def test_slopes_by_stratum(data):
    own = model_frame("~ e + (x + z):strata(g)", data, baseline=True)
    assert (own.by_stratum, own.by_stratum_contrasts) == ({"x": [1, 2, 3], "z": [4, 5, 6]}, {})
    assert_array_equal(own.matrix()[:, 4:], pd.get_dummies(data.g).mul(data.z, axis=0))
    differences = model_frame("~ x * strata(g)", data, baseline=True)
    assert (differences.by_stratum, differences.by_stratum_contrasts) == ({}, {"x": [1, 2]})
    assert not own.has_intercept


@pytest.mark.parametrize("written", ["{},5", " {}", "{}.0"])
def test_numbers_held_as_text(data, written):
    table = data.assign(w=[".", *map(written.format, range(119))], few=[written.format(v) for v in data.a])
    with pytest.raises(InputError, match="'w' holds numbers as text"):
        model_frame("~ w", table)
    with pytest.raises(InputError, match="column 'w' is text"):
        model_frame("~ I(w > '5')", table)
    with pytest.warns(DataWarning, match="'few' holds numbers as text"):
        model_frame("~ few", table)
    assert len(model_frame("~ factor(w)", table).names) == 120


def test_other_doubtful_text(data):
    with pytest.warns(DataWarning, match="120 levels"):
        model_frame("~ w", data.assign(w=[f"{v} kg" for v in range(120)]))
    with pytest.warns(DataWarning, match="'fn' has the blank value"):
        model_frame("~ fn", data.assign(fn=data.fn.fillna("")))
    with pytest.raises(InputError, match="column 'w' is text"):
        model_frame("~ I(w == 3)", data.assign(w=[f" {v}" for v in data.a]))


def test_a_stata_file_with_value_labels(data, tmp_path):
    labels = {"status": {1: "alive", 2: "dead"}, "a": {0: "none", 1: "low", 2: "middle", 3: "high"}}
    data[["time", "status", "a"]].to_stata(tmp_path / "d.dta", value_labels=labels)
    stata = pd.read_stata(tmp_path / "d.dta")
    with pytest.raises(InputError, match='status == "dead"'):
        model_frame("Surv(time, status) ~ a", stata)
    with pytest.raises(InputError, match="convert_categoricals=False"):
        model_frame("Surv(time, status == 2) ~ a", stata)
    with pytest.warns(DataWarning, match="read_stata"):
        model_frame("~ a", stata).matrix()
    model = model_frame("Surv(time, status == 'dead') ~ factor(a, ordered = FALSE)", stata)
    assert_array_equal(model.matrix(), model_frame("~ factor(a)", data).matrix())
    assert_array_equal(model.responses[0].status, data.status - 1)


def test_a_far_origin_changes_no_basis(data):
    formula = "~ poly(age, 3) + ns(age, 3) + scale(age)"
    shifted = model_frame(formula, data.assign(age=data.age + 1e9))
    assert_allclose(shifted.matrix(), model_frame(formula, data).matrix(), atol=1e-7)


def test_new_data_need_only_the_variables_of_the_terms(data):
    model = model_frame("Surv(time, status) ~ x + f + e - e + offset(z) + strata(g) + cluster(id)", data)
    new = pd.DataFrame({"x": [1, 2, None], "f": [None, "c", "a"], "z": [0, 5, 0]})
    coded = model.spec.transform(new, need_strata=False)
    assert (coded.complete.tolist(), coded.matrix.tolist()) == ([False, True, False], [[1, 2, 0, 1]])
    assert (coded.strata, coded.offset.tolist(), model.spec.strata_columns) == (None, [5], ["g"])
    assert model.spec.transform(new.assign(g="w")).strata.tolist() == [2]
    assert model.spec.transform(new.assign(g=None)).matrix.shape == (0, 4)
    with pytest.raises(InputError, match="'g' is not a column of the new data"):
        model.spec.transform(new)


def test_the_order_of_categories_in_new_data_does_not_matter(data):
    model = model_frame("~ u + as.numeric(u) + ordered(o) + I(o > 'a')", data)
    backwards = pd.Categorical(data.f, ["c", "b", "a"], ordered=True)
    assert_array_equal(model.spec.transform(data.assign(u=backwards, o=backwards)).matrix, model.matrix())


@pytest.mark.parametrize(
    ("side", "change", "message"),
    [
        ("f", {"f": "d"}, "new level, 'f=d'"),
        ("u", {"u": "unused"}, "new level"),
        ("factor(a)", {"a": 7}, "new level"),
        ("factor(a, levels = 0:3)", {"a": 7}, "new level"),
        ("factor(a, labels = c('w', 'x', 'y', 'z'))", {"a": 7}, "new level"),
        ("as.numeric(factor(f))", {"f": "d"}, "new level"),
        ("addNA(f)", {"f": None}, "new level"),
        ("strata(f, g)", {"g": "x"}, "new level"),
        ("x", {"x": "1"}, "'x' was numeric in the fit but is text"),
        ("f", {"f": 1}, "'f' was text in the fit but is numeric"),
        ("flag", {"flag": 2}, "'flag' was logical"),
        ("x", {"x": np.inf}, "infinite"),
    ],
)
def test_new_levels_and_changed_types(data, side, change, message):
    spec = model_frame(f"~ {side}", data).spec
    with pytest.raises(InputError, match=message):
        spec.transform(data.head(2).assign(**change))

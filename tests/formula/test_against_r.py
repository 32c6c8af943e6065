"""Matrices and names against R's model.matrix and coxph."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ipcsurv.exceptions import InputError
from ipcsurv.formula._frame import model_frame

R = json.loads((Path(__file__).parents[1] / "fixtures/formulas/expected.json").read_text(encoding="utf-8"))
pytestmark = pytest.mark.filterwarnings("ignore::ipcsurv.exceptions.DataWarning")


def assert_matches(names, matrix, rows, expected):
    assert names == expected["names"]
    assert len(matrix) == expected["n"]
    sums = np.sin(np.outer([1, 2, 3], rows + 1)) @ matrix
    np.testing.assert_allclose(sums.T.ravel(), expected["sums"], rtol=1e-9, atol=1e-10)


def test_every_listed_formula_has_an_answer():
    listed = (Path(__file__).parents[1] / "reference/formulas.txt").read_text().splitlines()
    assert list(R["listed"]) == [line for line in listed if not line.startswith("#")]
    assert len(R["listed"]) == 129


@pytest.mark.parametrize(("kind", "side"), [(kind, side) for kind in ("listed", "more") for side in R[kind]])
def test_matrix_and_names(data, kind, side):
    expected = R[kind][side]
    # R's model.matrix lets an infinite value through, and its fitters then refuse it.
    if "error" in expected or not expected["finite"]:
        with pytest.raises(InputError, match=r"not a column|is missing in|is infinite in"):
            model_frame(f"~ {side}", data)
        return
    model = model_frame(f"~ {side}", data)
    assert_matches(model.names, model.matrix(), model.rows, expected)

    replayed = model.spec.transform(data.iloc[model.rows[[-1, 3]]])
    np.testing.assert_allclose(replayed.matrix, model.matrix()[[-1, 3]], rtol=1e-13)


@pytest.mark.parametrize("side", R["cox"])
def test_cox_coding(data, side):
    expected = R["cox"][side]
    model = model_frame(f"Surv(time, status) ~ {side}", data, baseline=True)
    assert_matches(model.names, model.matrix(), model.rows, expected)
    assert ([] if model.strata is None else list(pd.factorize(model.strata.codes)[0] + 1)) == expected[
        "strata"
    ]

    replayed = model.spec.transform(data.iloc[model.rows[::-7]])
    np.testing.assert_allclose(replayed.matrix, model.matrix()[::-7], rtol=1e-13)
    if model.strata is not None:
        np.testing.assert_array_equal(replayed.strata, model.strata.codes[::-7])


@pytest.mark.parametrize("side", R["predicted"])
def test_new_data_beyond_the_range_of_the_fit(data, side):
    spec = model_frame(f"time ~ {side}", data).spec
    new = spec.transform(data.head(12).assign(x=np.linspace(-20, 130, 12)))
    assert_matches(spec.names, new.matrix, np.arange(12), R["predicted"][side])


def test_text_sorts_as_in_an_english_locale():
    words = pd.DataFrame({"w": sorted(R["sorted"])})
    assert model_frame("~ factor(w)", words).groups().keys["factor(w)"].tolist() == R["sorted"]


def test_close_times_merge_as_in_r():
    times = np.array([0.1 + 0.2, 0.3, 0.3 + 1e-9, 0.3 + 1e-6, 1, 1 - 1e-12, 2.5, 0.7 + 0.1, 0.8])
    (response,) = model_frame("Surv(t) ~ 1", pd.DataFrame({"t": times})).responses
    # The ties are R's. R keeps the smallest of each, such as 0.7 + 0.1, and we take the round number.
    np.testing.assert_array_equal(pd.factorize(response.stop)[0], pd.factorize(np.array(R["merged"]))[0])
    assert response.stop.tolist() == [0.3, 0.3, 0.3, 0.3 + 1e-6, 1, 1, 2.5, 0.8, 0.8]

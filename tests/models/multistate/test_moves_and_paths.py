"""A formula for each move, and shares along a path of covariates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import FormulaError, InputError
from tests.fixtures.multistate.cases import HISTORIES

MOVES, KNOWN = "Surv(start, stop, to) ~ ", {"id": "id", "state": "now"}
FORMULAS = {"a -> b": MOVES + "x + g", "b -> *": "~ x"}
NUMBERS = ["estimate", "std_error"]


def fitted(formula, rows=HISTORIES, **options):
    return ip.MultiStateCox(formula, **KNOWN | options).fit(rows)


def test_the_reports_show_only_the_moves_that_have_a_term():
    fit = fitted(FORMULAS)
    alone = ip.CoxPH("Surv(start, stop, to == 'b') ~ x + g", ties="breslow").fit(
        HISTORIES, subset="now == 'a'"
    )
    assert list(fit.coef_.index) == ["x_a:b", "gv_a:b", "x_b:a", "x_b:c"]
    assert_allclose(fit.coef_[:2], alone.coef_)
    assert_allclose(fit.by_move()["estimate"], fit.coef_)
    assert fit.by_move()["term"].tolist() == ["x", "gv", "x", "x"]
    assert fit.effect("g", at="v")["move"].tolist() == ["a:b"]
    assert_allclose(fit.effect("x", at=1, reference=0)["estimate"], np.exp(fit.coef_.filter(like="x_")))
    assert fit.equal_across_moves().df == 2 and "b to *: x" in str(fit.summary())
    assert 0.5 < fit.concordance()["estimate"].item() < 1
    assert fitted(MOVES + "x + g").anova(fit).df == 8
    assert fit.anova(fitted(FORMULAS, shared="x")).df == 2


def test_a_row_is_left_out_only_for_a_value_that_its_state_needs():
    late = HISTORIES.groupby("id").cumcount() > 0
    rows = HISTORIES.assign(g=HISTORIES["g"].where(~late))
    formulas = {"(s0) -> *": MOVES + "g", "* -> *": "~ x"}
    found, expected = (fitted(formulas, table, state=None) for table in (rows, HISTORIES))
    pd.testing.assert_series_equal(found.coef_, expected.coef_)
    assert fitted(FORMULAS, rows).n_ == len(rows) - (late & (rows["now"] == "a")).sum()


@pytest.mark.parametrize(
    ("formulas", "error", "message"),
    [
        ({"a -> b": "~ x"}, FormulaError, "one left side"),
        ({"a:b": MOVES + "x"}, InputError, "Write a move as"),
        ({"a -> d": MOVES + "x"}, InputError, "no row makes that move"),
        ({"a -> b": MOVES + "x", ("a", "b"): "~ g"}, InputError, "twice"),
        ({"a -> b": MOVES + "x", "b -> a": "~ strata(g)"}, FormulaError, "apply to every move"),
        ({"a -> b": MOVES + "x", "b -> a": "~ x:g"}, FormulaError, "x:g without 'x'"),
        ([MOVES + "x", "~ g"], InputError, "as a dict"),
    ],
)
def test_formulas_that_are_refused(formulas, error, message):
    with pytest.raises(error, match=message):
        fitted(formulas)


def test_a_path_whose_covariates_do_not_change_is_a_row():
    fit, times = fitted(MOVES + "x + strata(g)"), [2, 9, 14]
    path = pd.DataFrame({"id": ["p", "p", "q"], "start": [0, 5, 0], "stop": [5, 14, 9], "x": 1, "g": "v"})
    found, expected = fit.predict_occupancy(path, times, id="id"), fit.predict_occupancy(path[:1], times)
    assert_allclose(found.query("id == 'p'")[NUMBERS], expected[NUMBERS])
    assert (found["estimate"].isna() == ((found["id"] == "q") & (found["time"] == 14))).all()
    assert fit.predict_occupancy(path, id="id").groupby("id")["time"].max().tolist() == [14, 9]
    legend = fit.plot_occupancy(path, id="id", state="a").get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["id=p", "id=q"]
    assert fit.predict_occupancy(path.assign(x=np.nan), times, id="id")["estimate"].isna().all()
    for changed, message in [
        (path.assign(g=list("uvv")), "changes stratum"),
        (path[1:], "starts after the first move"),
        (path.assign(start=[0, 6, 0]), "leave a gap"),
    ]:
        with pytest.raises(InputError, match=message):
            fit.predict_occupancy(changed, id="id")

"""A request that would swamp the memory is refused before it is taken."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv import _memory
from ipcsurv.exceptions import FormulaError, InputError

N = 6000
# Everyone has waves of their own, as when a date is given for the wave.
SCATTERED = pd.DataFrame({"id": np.arange(N).repeat(2), "wave": np.arange(2 * N), "t": np.arange(2 * N)})
SPELLS = pd.DataFrame({"id": np.arange(N), "begin": 0, "end": N, "d": 1})
TIMES = {"begin": "begin", "end": "end"}


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        (lambda: ip.SurveyPanel(SCATTERED, id="id", wave="wave"), "labels the waves"),
        (lambda: ip.episodes_from_states(SCATTERED, id="id", states="t", time="wave"), "Round the times"),
        (lambda: ip.split_spells(SPELLS, id="id", interviews=SCATTERED, **TIMES), "labels the waves"),
        (lambda: ip.split_spells(SPELLS, interviews=range(N + 1), **TIMES), "36,000,000 rows after cutting"),
        (lambda: ip.r.survSplit("Surv(end, d) ~ id", SPELLS, cut=range(1, N)), "36,000,000 rows after"),
        (
            lambda: ip.merge_changes(
                SPELLS.assign(id=0),
                {"id": 0, "t": range(N), "z": range(N)},
                id="id",
                time="t",
                start="begin",
                stop="end",
                event="d",
            ),
            "36,000,000 rows after cutting",
        ),
    ],
)
def test_a_vast_table_is_refused(request_, message, monkeypatch):
    monkeypatch.setattr(_memory, "memory_limit", lambda: 4e9)
    with pytest.raises(InputError, match=message):
        request_()


def with_unused(n_variables):
    raw = ip.datasets.jobless_survey()[:1500]
    names = [f"v{j}_{year}" for j in range(n_variables) for year in range(2010, 2017)]
    raw = raw.join(
        pd.DataFrame(np.random.default_rng(0).integers(0, 9, (len(raw), len(names))), columns=names)
    )
    panel = ip.SurveyPanel.from_wide(
        raw, id="id", pattern="{name}_{wave}", time="week", missing=[-1, -2, -4, -5], returners="bridge"
    )
    return panel, raw.query("begin > 0")


def test_columns_that_are_not_used_cost_no_memory():
    def peaks(panel, spells):
        for step in (
            lambda: panel.dropout("dropout ~ age"),
            lambda: panel.split(spells, columns=["sex", "v0"], **TIMES),
            lambda: panel.seam_test(spells, **TIMES),
        ):
            tracemalloc.start()
            step()
            yield tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()

    narrow, wide = (np.array(list(peaks(*with_unused(n)))) for n in (1, 100))
    assert (wide < 1.3 * narrow).all()


def test_a_dropout_model_still_reaches_every_column():
    panel, spells = with_unused(20)
    lazy = panel.dropout("dropout ~ age + sex").backward()
    whole = ip.DropoutModel(lazy.formula, id="id", wave="wave", returners="bridge").fit(panel.waves)
    pd.testing.assert_frame_equal(lazy.balance("~ v0 + x1"), whole.balance("~ v0 + x1"))
    panel.waves["older"] = panel.waves["age"] + 1
    assert "older" in panel.dropout("dropout ~ older").coef_
    with pytest.raises(FormulaError, match="Did you mean 'jobless'"):
        panel.dropout("dropout ~ jobles")
    rows = panel.split(spells, columns=["sex", "v0"], **TIMES)
    pd.testing.assert_frame_equal(rows, panel.split(spells, **TIMES)[rows.columns])

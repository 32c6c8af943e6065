"""How a report's table carries its record, through what users do to tables."""

import gc
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.inference import sources_of
from ipcsurv.report import Result, recording
from tests.subjects import NEW, SUBJECTS, TIMES, people


@pytest.fixture(scope="module")
def curve():
    data = people().rename(columns={"group": "n_kids"})
    return ip.KaplanMeier("Surv(time, event) ~ n_kids", conf_type="log").fit(data)


def scales(table, made=()):
    return Result.of(table, made).by_row("scale", None).tolist()


@pytest.mark.parametrize(
    "subject", [s for s in SUBJECTS if s.kind is not ip.DropoutModel], ids=lambda s: s.name
)
def test_every_estimators_summary_has_a_record(subject):
    table = subject.fit(people()).summary().table
    assert type(table) is pd.DataFrame
    assert None not in scales(table)


def test_keys_are_told_from_counts_whatever_their_names(curve):
    result = Result.of(curve.summary(TIMES).table)
    assert (result.keys, result.counts, result.level) == (["n_kids", "time"], ["n_risk", "n_event"], 0.95)


def test_a_record_speaks_for_rows_that_were_chosen_and_not_for_those_that_were_changed(curve):
    table = curve.survival(TIMES)
    assert (
        scales(table.query("time > 2").sort_values("estimate").rename(columns={"time": "t"})) == ["log"] * 4
    )
    table.loc[0, "estimate"] *= 100
    assert scales(table) == [None] + ["log"] * 5


def test_rows_joined_from_several_reports_are_found_while_recording(curve):
    with recording() as made:
        table = pd.concat([curve.survival(5), curve.rmst(5)]).merge(pd.DataFrame({"time": [5.0], "k": 1}))
    assert scales(table, made) == ["log", "log", "linear", "linear"]


def test_a_table_goes_through_pickle_and_parquet_as_any_other(curve, tmp_path):
    table = curve.survival(TIMES)
    assert b"_record" not in pickle.dumps(table)
    assert Result.of(pickle.loads(pickle.dumps(table))).keys == ["n_kids", "time"]
    pytest.importorskip("pyarrow")
    table.to_parquet(tmp_path / "table.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "table.parquet"), table)


def test_a_table_does_not_keep_the_data_alive():
    fit = ip.CoxPH("Surv(time, event) ~ x").fit(people())
    sample, table = weakref.ref(fit._state.sample), fit.predict_survival(NEW, TIMES)
    del fit
    gc.collect()
    assert sample() is None
    assert scales(table) == ["log-log"] * 6


def test_rows_are_traced_to_their_influence():
    fit = ip.CoxPH("Surv(time, event) ~ x + group", variance="robust").fit(people())
    with recording(sources=True) as made:
        parts = [fit.summary().table, fit.contrast("x", exponentiate=True), fit.predict_survival(NEW, TIMES)]
        table = pd.concat(parts).iloc[::-1]
    errors = np.full(len(table), np.nan)
    for source, rows, entries, slopes in sources_of(Result.of(table, made)):
        errors[rows] = np.linalg.norm(source.statistic.influence()[:, entries] * slopes, axis=0)
    assert_allclose(errors, table["std_error"])

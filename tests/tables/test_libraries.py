"""A pandas, polars or Arrow table gives the same levels, time zones and ids."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import InputError
from ipcsurv.tables._frames import as_frame

LIBRARIES = pytest.mark.parametrize(
    "convert",
    [pd.DataFrame, pl.from_pandas, pa.table, lambda d: pl.from_pandas(d).lazy(), pa.RecordBatch.from_pandas],
)


def one_spell(begin, end, zone):
    return pd.DataFrame(
        {k: pd.to_datetime([day]).tz_localize(zone) for k, day in (("b", begin), ("en", end))}
    )


@LIBRARIES
def test_time_zones(convert):
    spells = convert(one_spell("2020-03-01", "2020-04-01", "America/Toronto"))
    days = ["2020-01-01", "2020-04-01", "2020-12-01"]
    rows = ip.split_spells(spells, begin="b", end="en", unit="day", interviews=days)
    assert rows[["wave", "stop", "event"]].to_numpy().tolist() == [[1, 31, 1]]


def test_an_interview_on_a_day_with_no_midnight():
    spells = one_spell("2020-03-01", "2020-10-01", "America/Santiago")
    days = ["2020-01-01", "2020-09-06", "2020-12-01"]
    assert ip.split_spells(spells, begin="b", end="en", unit="day", interviews=days).stop.tolist() == [
        189,
        214,
    ]


@LIBRARIES
def test_long_ids_and_flags_with_a_null(convert):
    table = {"id": pd.array([None, 10**17 + 1, 10**17 + 2], "Int64"), "ok": pd.array([True, None, False])}
    found = as_frame(convert(pd.DataFrame(table)))
    assert found.id.tolist()[1:] == [10**17 + 1, 10**17 + 2]
    assert found.isna().to_numpy().T.tolist() == [[True, False, False], [False, True, False]]


def test_arrow_dictionaries():
    first = pa.DictionaryArray.from_arrays([1, None, 2, 3], ["low", "high", None, "low"])
    numbers = pa.array([2, 3, 1, 2]).dictionary_encode()
    found = as_frame(pa.table({"g": first, "k": numbers}))
    assert found.g.cat.categories.tolist() == ["low", "high"]
    assert found.g.cat.codes.tolist() == [1, -1, -1, 0]
    assert found.k.tolist() == [2, 3, 1, 2]
    chunks = pa.chunked_array([pa.array(labels).dictionary_encode() for labels in (["z", "a"], ["m", "z"])])
    assert as_frame(pa.table({"g": chunks})).g.tolist() == ["z", "a", "m", "z"]


@pytest.mark.parametrize("convert", [pd.DataFrame, pa.table])
def test_the_first_level_is_censoring_though_it_comes_last(convert):
    exits = pd.Categorical(["job", "study", "waiting"], ["waiting", "job", "study"])
    fit = ip.CumulativeIncidence("Surv(t, exit) ~ 1").fit(
        convert(pd.DataFrame({"t": [1, 2, 3], "exit": exits}))
    )
    assert fit.incidence(3).cause.tolist() == ["job", "study"]


@pytest.mark.parametrize("dtype", ["boolean", "Int8", "Float32", "bool[pyarrow]", "int64[pyarrow]"])
def test_a_nullable_event(dtype):
    data = pd.DataFrame({"t": np.arange(1, 5), "e": pd.array([True, None, False, True]).astype(dtype)})
    fit = ip.KaplanMeier("Surv(t, e) ~ 1").fit(data)
    assert (fit.n_, fit.n_events_) == (3, 2)


def test_a_dict_of_single_values_is_one_row():
    fit = ip.GLM("y ~ x").fit({"y": [1, 3, 2, 5], "x": [0, 1, 2, 3]})
    np.testing.assert_allclose(fit.predict({"x": 2}), fit.predict({"x": [2]}))
    with pytest.raises(InputError, match="'y' has 3, 'x' has 2"):
        ip.GLM("y ~ x").fit({"y": [1, 3, 2], "x": [0, 1]})

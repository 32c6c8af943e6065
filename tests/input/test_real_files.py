"""What real files do to a table: single precision, other libraries, codes and misspelt labels."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, VarianceWarning
from tests.input.checks import (
    CURVES,
    DATA,
    NO_CLUSTERS,
    NO_ENTRY,
    NO_TIMES,
    TIME_COLUMNS,
    check,
    curve,
    population,
    same,
    says,
    spoilt,
    time_column,
    warned,
    with_surv,
)
from tests.subjects import N, design_of, dropout_of


def in_years(subject, data, times, store):
    """Fit to months held as years, each column stored as ``store`` says, and report at such times."""
    options = {key: subject.options[key] for key in ("cuts", "kappa", "bandwidth") if key in subject.options}
    scaled = {key: np.divide(value, 12).tolist() for key, value in options.items()}
    if subject.kind is ip.ModelBasedCDF:
        scaled["bandwidth"] = (scaled["bandwidth"][0], options["bandwidth"][1])
    if "cuts" in scaled:
        scaled["cuts"] = times(np.array([4, 7]))
    years = data.assign(**{name: store(name, data[name]) for name in TIME_COLUMNS})
    late = subject if subject.name in NO_ENTRY else with_surv(subject, "entry, time, event")
    if subject.kind is ip.DiscreteHazard:
        fit = with_surv(subject, "12 * entry, 12 * time, event").fit(years)
        return curve(fit, 12 * times(np.array([1, 2, 4, 5, 7, 8]))).estimate
    fit, at = late.but(**scaled | {"variance": False}).fit(years), times(np.array([1, 2, 4, 5, 7, 8]))
    return curve(fit, at).estimate


def single(months):
    return (months / 12).astype("float32")


def copied(months):
    return single(months).astype(float)


def exact(months):
    return months / 12


@check(
    NO_TIMES,
    single_columns=(exact, lambda name, months: single(months)),
    single_arguments=(single, lambda name, months: exact(months)),
    float64_copies=(copied, lambda name, months: copied(months)),
    mixed_columns=(exact, lambda name, months: (single if name in ("entry", "left") else exact)(months)),
    calendar_differences=(exact, lambda name, months: (2001 + (months + 2) / 12) - (2001 + 2 / 12)),
)
def test_one_time_however_it_is_stored(subject, case):
    same(in_years(subject, DATA, *case), in_years(subject, DATA, exact, lambda name, months: exact(months)))


def ordered_levels(data):
    return data.assign(group=pd.Categorical(data.group, ["b", "a"]))


@check(
    arrow=pa.table,
    arrow_backed=lambda d: pa.table(d).to_pandas(types_mapper=pd.ArrowDtype),
    polars=lambda d: pl.from_pandas(d).with_columns(
        pl.col("group").cast(pl.String).cast(pl.Enum(["b", "a"]))
    ),
)
def test_levels_keep_their_order(subject, case):
    data = ordered_levels(DATA)
    if subject.kind is ip.ModelBasedCDF:
        subject = subject.but(right="group", bandwidth="cv", variance=False)
    found, expected = (
        subject.report(subject.fit(t, **population(subject, data))) for t in (case(data), data)
    )
    pd.testing.assert_frame_equal(found, expected)


def quick(subject):
    return subject if subject.kind is ip.DropoutModel else subject.but(variance=False)


@check(negative=-9, nines=999)
def test_a_code_in_a_covariate(subject, case):
    subject, data = (
        quick(subject).but(right="x"),
        spoilt(x=case).assign(x=lambda d: d.x.where(d.x == case, d.x + 4)),
    )
    if subject.name in CURVES:
        data = DATA.assign(x=np.where(DATA.id % 3 == 0, case, DATA.id % 2))
    remedy = f"ifelse(x %in% c({case}), NA, x)"
    warned(subject, data, DataWarning, f"'x' is {case}", remedy, **population(subject, data))


@check(NO_TIMES)
def test_a_code_in_a_time(subject):
    name = time_column(subject)
    data = spoilt(time=99, left=99, right=np.nan, event=0, cause=0)
    warned(quick(subject), data, DataWarning, f"{name!r} is 99 in 2 rows", "make it missing")


@check(NO_TIMES)
def test_a_time_written_as_year_and_month(subject):
    data = DATA.assign(**200_001 + DATA[TIME_COLUMNS] // 12 * 100 + DATA[TIME_COLUMNS] % 12)
    with pytest.raises(DataWarning, match=r"looks like dates written as YYYYMM \(200"):
        subject.fit(data)


@check(space="a ", case="A")
def test_labels_that_differ_in_spaces_or_case(subject, case):
    data = DATA.assign(group=DATA.group.mask((DATA.group == "a") & (DATA.id % 2 == 0), case))
    subject = quick(subject).but(bandwidth="cv") if subject.kind is ip.ModelBasedCDF else quick(subject)
    inputs = population(subject, data)
    warned(subject.but(right="group"), data, DataWarning, "spaces or case", "'a'", repr(case), **inputs)
    mended = subject.but(right="tolower(trimws(group))").fit(data, **inputs)
    assert mended.warnings_ == []


@check()
def test_a_number_held_as_a_categorical(subject):
    data = pd.concat([DATA] * 3, ignore_index=True).assign(id=np.arange(3 * N))
    data["age"] = pd.Categorical(20.0 + data.id % 21)
    subject = quick(subject).but(bandwidth="cv") if subject.kind is ip.ModelBasedCDF else quick(subject)
    # The warning is raised as an error, which spares fitting all the levels.
    with pytest.raises(DataWarning, match=r"'age' is a categorical of numbers.*21 levels"):
        subject.but(right="age").fit(data, **population(subject, data))


@check(NO_TIMES)
def test_the_time_on_the_right(subject):
    name = time_column(subject)
    with pytest.raises(DataWarning, match=r"is made from the time.*tt\(x\)"):
        subject.but(right=f"I({name} > 4)").fit(DATA)


@check(NO_CLUSTERS)
def test_a_level_in_one_psu(subject):
    data = DATA.assign(psu=DATA.id // 3 % 4)
    data["group"] = np.where((data.region == 0) & (data.psu == 0), "a", "b")
    with pytest.warns(ip.exceptions.IpcsurvWarning) as caught:
        subject.fit(data, design=design_of(data))
    says([w for w in caught if w.category is VarianceWarning], "one PSU or cluster")


@check(NO_CLUSTERS)
def test_dropout_weights_that_do_nothing(subject):
    stayers = DATA[DATA.lost == 0]
    warned(quick(subject), stayers, DataWarning, "nothing is adjusted", dropout=dropout_of(stayers))


@cache
def dropout_one_wave_late():
    return dropout_of(pd.concat([DATA.assign(wave=3, lost=0), DATA.assign(wave=4)]))


@check(NO_CLUSTERS)
def test_dropout_waves_that_do_not_line_up(subject):
    rows = DATA.assign(wave=1 + DATA.id % 3)
    warned(quick(subject), rows, DataWarning, "may be one off", dropout=dropout_one_wave_late())


@check()
def test_clean_data_raise_no_warning(subject):
    assert quick(subject).fit_survey(DATA).warnings_ == []

"""Input that must give the same fit as the clean table."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

import ipcsurv as ip
from tests.input.checks import (
    BAD_ROWS,
    DATA,
    NO_CLUSTERS,
    NO_ENTRY,
    NO_TIMES,
    NO_WEIGHTS,
    NUMERIC,
    ONLY_GROUPS,
    ONLY_MOVES,
    SAS_ZERO,
    TIME_COLUMNS,
    check,
    clean,
    population,
    refuses,
    results,
    same,
    spoilt,
    with_surv,
)
from tests.subjects import BY_NAME, TIMES, N, design_of, dropout_of


@cache
def converted(convert):
    table = convert(DATA)
    inputs = {"design": design_of(table), "dropout": dropout_of(table)}
    assert not isinstance(table, pd.DataFrame) or table.equals(convert(DATA))
    return table, inputs


@check(
    shuffled=lambda d: d.sample(frac=1, random_state=1),
    repeated_index=lambda d: d.set_axis([0] * N),
    index_named_as_columns=lambda d: d.set_index(["id", "wave"], drop=False),
    polars=pl.from_pandas,
    pyarrow=pa.table,
    polars_long_ids=lambda d: pl.from_pandas(d.assign(id=d.id + 10**17)),
    dict_of_polars_columns=lambda d: pl.from_pandas(d).to_dict(),
    nullable=lambda d: d.convert_dtypes(),
    arrow_backed=lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    small_integers=lambda d: d.astype(dict.fromkeys(NUMERIC, "int8") | {"time": "uint8", "right": "UInt8"}),
    string=lambda d: d.astype({"group": "string", "region": "string", "psu": "string"}),
    objects=lambda d: d.astype(object),
    categorical=lambda d: d.astype(dict.fromkeys(["id", "region", "psu", "wave", "group"], "category")),
    sas_zeros=lambda d: d.astype(dict.fromkeys(NUMERIC, float)).replace(0.0, SAS_ZERO),
    sas_bytes=lambda d: d.assign(group=d.group.str.encode("ascii"), id=[b"p%d" % i for i in d.id]),
)
def test_another_kind_of_table(subject, case):
    table, inputs = converted(case)
    same(results(subject, table, **inputs if subject.is_survey else {}), clean(subject.name))


@check(NO_CLUSTERS)
def test_sas_rows_with_another_design(subject):
    people = DATA.assign(id=[f"p{i}" for i in DATA.id], wave=DATA.wave - 1)
    rows = people.assign(id=people.id.str.encode("ascii"), wave=people.wave.replace(0, SAS_ZERO))
    same(results(subject, rows, design=design_of(people), dropout=dropout_of(people)), clean(subject.name))


@check(NO_ENTRY | ONLY_MOVES)
def test_rows_cut_in_two(subject):
    cut = DATA.time // 2 if subject.kind is ip.DiscreteHazard else DATA.time / 2
    rows = pd.concat([DATA.assign(entry=0, time=cut, event=0, cause=0)[cut > 0], DATA.assign(entry=cut)])
    inputs = {"design": design_of(DATA), "dropout": dropout_of(DATA)}
    same(subject.numbers(with_surv(subject, "entry, time, event").fit(rows, **inputs)), clean(subject.name))


@check(NO_WEIGHTS)
def test_weights_times_1000(subject):
    weights = DATA.weight if subject.is_survey else np.ones(N)
    clustered = subject.but(right=f"{subject.right} + cluster(id %% 5)") if subject.is_survey else subject
    plain, scaled = (subject.numbers(clustered.fit(DATA, weights=weights * k)) for k in (1, 1000))
    same(scaled, plain)
    same(results(subject, DATA.assign(weight=DATA.weight * 1000)), clean(subject.name))


@check(ONLY_GROUPS, plus_1e9=(1e9, 1), times_1e6=(0, 1e6))
def test_a_covariate(subject, case):
    shift, scale = case
    data, expected = DATA.assign(x=DATA.x * scale + shift), clean(subject.name)
    if subject.kind is ip.ModelBasedCDF:
        h_time, h_x = subject.options["bandwidth"]
        same(
            results(subject.but(bandwidth=(h_time, h_x * scale)), data, **population(subject, data)), expected
        )
        return
    table = subject.report(subject.fit_survey(data))
    terms = table.index.get_level_values("term")
    found = (
        table[["estimate", "std_error"]].to_numpy()
        * np.where(terms.str.contains(r"(?:^|:)x(?:_|$)"), scale, 1)[:, None]
    )
    kept = ~terms.str.contains("Intercept|log_rate") | (shift == 0)
    same(found[kept], expected[kept], rtol=1e-6)


@check(NO_TIMES)
def test_times_equal_up_to_rounding(subject):
    nudges = np.random.default_rng(0).integers(-2, 3, (N, len(TIME_COLUMNS))) * np.finfo(float).eps
    data = DATA.assign(**DATA[TIME_COLUMNS] * (1 + nudges))
    assert data.time.nunique() > 2 * DATA.time.nunique()
    same(results(subject, data), clean(subject.name))


@check(NO_TIMES)
def test_decimal_times_in_float32(subject):
    # Stata's usual storage. The reports are read at 2, 5 and 9, so shift the data and move it back.
    left = subject.left
    for name in ("time", "left", "right"):
        left = left.replace(f"{name},", f"{name} - 0.3,").replace(f"{name})", f"{name} - 0.3)")
    data = DATA.assign(**(DATA[["time", "left", "right"]] + 0.3).astype("float32"))
    same(results(subject.but(left), data), clean(subject.name))


@check(NO_ENTRY | {"DiscreteHazard": "its times are whole periods"} | ONLY_MOVES)
def test_entry_at_an_event_time(subject):
    assert DATA.entry.isin(DATA.time[DATA.event == 1]).sum() > 10
    late = with_surv(subject, "entry, time, event")
    at, after, before = (
        results(late, DATA.assign(entry=DATA.entry + step * (DATA.entry > 0))) for step in (0, 1e-5, -1e-5)
    )
    same(at, after, rtol=1e-3)
    if subject.name not in ("AFT", "ParametricPH", "PiecewiseExponential"):
        assert np.abs(at - before).max() > 1e-3
    if subject.kind is ip.CoxPH:
        fits = [late.fit(DATA.assign(entry=DATA.entry + step * (DATA.entry > 0))) for step in (0, 0.5)]
        for report in (
            lambda f: f.baseline_hazard(TIMES),
            lambda f: f.residuals("score"),
            ip.CoxPH.residuals,
        ):
            same(report(fits[0]), report(fits[1]))


@check(NO_TIMES | {name: "it takes late entry" for name in BY_NAME if name not in NO_ENTRY})
def test_late_entry_is_refused(subject):
    refuses(with_surv(subject, "entry, time, event"), DATA, "cannot allow for the late entry", "entry")


@check(NO_TIMES | ONLY_MOVES)
def test_time_zero(subject):
    subject = with_surv(subject)
    if subject.kind is ip.DiscreteHazard:
        refuses(subject, spoilt(time=0, event=1), "no time at risk", BAD_ROWS, "Surv(time + 1, event)")
        return
    if subject.kind in (ip.AFT, ip.ParametricPH):
        # R's survreg refuses this too, on a logarithmic scale.
        refuses(subject, spoilt(time=0, event=1), "time zero", BAD_ROWS, "use CoxPH")
        subject = subject.but(dist="gaussian") if subject.kind is ip.AFT else subject.but(baseline="gompertz")
    at_zero, soon = (spoilt(time=time, event=1, cause=1) for time in (0, 1e-6))
    assert subject.fit(at_zero).n_ == N
    # ModelBasedCDF's bootstrap draws from the distinct times, so its random numbers fall differently.
    columns = slice(1 if subject.kind is ip.ModelBasedCDF else 2)
    same(results(subject, at_zero)[:, columns], results(subject, soon)[:, columns], rtol=1e-4)


@check(NO_WEIGHTS)
def test_zero_weights(subject):
    if not subject.is_survey:
        fit = subject.fit(DATA, weights=1 * (DATA.id >= 20))
        same(subject.numbers(fit), subject.numbers(subject.fit(DATA[20:])))
        return
    # One whole PSU has no weight. It must count in the variance, as one with no rows does.
    idle = ((DATA.region == 0) & (DATA.psu == 0) & (DATA.id > 0)) | DATA.id.isin([0, 1, 2])
    data = DATA.assign(weight=DATA.weight * ~idle, psu=np.where(idle, 2, DATA.id % 4 // 2))
    found = subject.numbers(subject.fit(data, design=design_of(data)))
    whole = design_of(data.assign(weight=DATA.weight))
    same(found, subject.numbers(subject.fit(data[~idle], design=whole)))
    dropped = subject.numbers(subject.fit(data[~idle], design=design_of(data[~idle])))
    same(found[:, 0], dropped[:, 0])
    assert not np.allclose(found[:, 1], dropped[:, 1], rtol=1e-3)


@check()
def test_missing_values(subject):
    data = spoilt(x=np.nan).assign(group=DATA.group.mask(DATA.id.isin([4, 9])))
    if subject.kind is ip.DropoutModel:
        refuses(subject, data, "x", "addNA(")
        return
    if subject.kind is ip.ModelBasedCDF:
        refuses(subject, data, "x is missing", BAD_ROWS, "fill it in")
        return
    inputs = {"design": design_of(DATA)} if subject.is_survey else {}
    fit = subject.fit(data, **inputs)
    same(subject.numbers(fit), subject.numbers(subject.fit(DATA.drop([4, 9]), **inputs)))
    assert "2 rows with missing values" in repr(fit.summary())


@check()
def test_later_edits_of_the_table(subject):
    data = DATA.astype(dict.fromkeys(NUMERIC, float))
    # With no row left out, nothing else forces the fit to copy a column.
    inputs = {"design": design_of(data)} if subject.is_survey else {}
    fit, expected = subject.fit(data, **inputs), subject.numbers(subject.fit(data, **inputs))
    for name in NUMERIC:
        data.loc[:, name] = data[name].to_numpy()[::-1].copy()
    same(subject.numbers(fit), expected)
    if inputs:
        same(subject.numbers(subject.fit(None, **inputs)), expected)


def test_no_estimator_is_left_out():
    assert set(BY_NAME) == {name for name in ip.__all__ if hasattr(getattr(ip, name), "fit")}


@check()
def test_a_formula_from_formulaic(subject):
    import formulaic

    options = subject.options | ({} if subject.kind is ip.DropoutModel else {"variance": False})
    model = subject.kind(formulaic.Formula(f"{subject.left} ~ {subject.right}"), **options)
    fit = model.fit(DATA, **population(subject, DATA))
    assert fit.summary().to_html() == subject.but(**options).fit(DATA).summary().to_html()

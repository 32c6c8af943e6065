"""Input that is fitted with a warning, which the fit keeps."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import ConvergenceWarning, DataWarning, VarianceWarning
from tests.input.checks import (
    CURVES,
    DATA,
    NO_CLUSTERS,
    NO_COEFFICIENTS,
    ONLY_MOVES,
    STEPS,
    check,
    clean,
    curve,
    refuses,
    results,
    same,
    warned,
    without_events,
)
from tests.subjects import BY_NAME, NEW, TIMES, N, design_of, dropout_of


@check(NO_COEFFICIENTS, collinear=2 * DATA.x - (DATA.group == "b"), constant=5)
def test_a_redundant_column(subject, case):
    wider, data = subject.but(right="x + group + extra"), DATA.assign(extra=case)
    table = subject.report(warned(wider, data, DataWarning, "extra", "reported as missing"))
    redundant = table.index.get_level_values("term").str.contains("extra")
    assert redundant.any()
    assert table[redundant].isna().all(axis=None)
    same(table.loc[~redundant, ["estimate", "std_error"]], subject.numbers(subject.fit(DATA)))


@check()
def test_a_group_with_no_events(subject):
    data = without_events(DATA.group == "b")
    if subject.kind is ip.DropoutModel:
        # A group with no losses is harmless.
        assert np.allclose(subject.fit(data).weights()["weight"][(data.group == "b").to_numpy()], 1)
    elif subject.name not in NO_COEFFICIENTS:
        warned(subject, data, ConvergenceWarning, "groupb", "infinite")
    elif "Density" in subject.name:
        refuses(subject, data, "no events", "group=b", "Check")
    elif subject.kind is ip.ModelBasedCDF:
        with pytest.warns(DataWarning, match="'b'"):
            subject.but(right="group").fit(data)
    else:
        table = subject.report(subject.fit_survey(data, dropout=dropout_of(DATA)))
        first = (table.group == "a").to_numpy()
        same(table.loc[first, ["estimate", "std_error"]], clean(subject.name)[first])
        flat = table[~first & table.estimate.notna()]
        assert len(flat) >= len(TIMES)
        if subject.kind is ip.MultiState:
            assert (flat.estimate == (flat.state == flat.state.iloc[0])).all()
        else:
            assert (flat.estimate == (subject.kind is not ip.CumulativeIncidence)).all()


@check(dict.fromkeys([*STEPS, "ModelBasedCDF"], "it does not iterate"))
def test_no_convergence(subject):
    if subject.kind is ip.AFT:
        assert not warned(subject, DATA.assign(time=5), ConvergenceWarning, "'Log(scale)'").converged_
    # The other likelihoods are too well behaved to fail on any small table, so stop each solver early.
    with (
        patch("ipcsurv.numerics._newton._halve", return_value=None),
        patch("ipcsurv.models.markov._maximum._ENOUGH", 1.0),
        patch("ipcsurv.models.intervals._npmle.MAX_ROUNDS", 0),
        patch("ipcsurv.models.intervals._local_em._MAX_STEPS", 1),
        patch("ipcsurv.dropout._binary_regression._MAX_ITERATIONS", 1),
    ):
        hurried = subject.but(variance=False) if subject.name in CURVES else subject
        fit = warned(hurried, DATA, ConvergenceWarning, "converge")
    assert subject.kind is ip.DropoutModel or not fit.converged_


@check({"ModelBasedCDF": "it refuses dropout models"} | ONLY_MOVES)
def test_a_chance_of_being_seen_near_zero(subject):
    # Nearly everyone with a high x is lost, but not the person with the highest.
    waves = pd.concat([DATA.assign(id=DATA.id + N * k, wave=1) for k in range(4)], ignore_index=True)
    waves["lost"] = ((waves.x > 0) ^ (waves.id % 29 == 0)).astype(int)
    waves.loc[1, ["x", "lost"]] = 6, 0
    model = BY_NAME["DropoutModel"].but(right="x")
    dropout = warned(model, waves, DataWarning, "near zero", "wave 1", "max_weight")
    if subject.is_survey:
        fit = subject.fit(waves, design=design_of(waves), dropout=dropout)
        assert set(dropout.warnings_) <= set(fit.warnings_)


@check(NO_CLUSTERS)
def test_replicates_that_fail(subject):
    data = DATA.assign(group=np.where((DATA.region == 0) & (DATA.psu == 0), "b", "a"))
    # The curves also warn that the group lies in one PSU.
    with pytest.warns(VarianceWarning) as raised:
        subject.numbers(subject.but(variance="jackknife").fit(data, design=design_of(data)))
    assert any("1 of 6 replicates failed" in str(warning.message) for warning in raised)


@check({"ModelBasedCDF": "it needs an auxiliary variable"})
def test_a_null_model(subject):
    fit = subject.but(right="1").fit_survey(DATA)
    assert "~ 1" in repr(fit.summary())
    if subject.name in CURVES:
        same(subject.numbers(fit), results(subject, DATA.assign(group="a")))
    elif subject.kind is ip.DropoutModel:
        share = DATA.groupby("wave").lost.mean()
        same(fit.coef_["(Intercept)"], np.log(share / (1 - share)))
    else:
        # A constant covariate is dropped, which leaves the null model.
        with pytest.warns(DataWarning, match="constant"):
            twin = subject.but(right="one").fit_survey(DATA.assign(one=1))
        found, expected = (curve(f, TIMES, NEW.assign(one=1)) for f in (fit, twin))
        same(found[["estimate", "std_error"]], expected[["estimate", "std_error"]])

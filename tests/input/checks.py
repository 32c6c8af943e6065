"""What the input tests share. They cross every estimator with every kind of awkward input.

A test is a function of a ``Subject``. Where one cannot apply to an estimator, ``unless`` says why.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import InputError
from tests.subjects import BY_NAME, NEW, SUBJECTS, people

DATA = people()
NUMERIC = DATA.columns.drop("group")
TIME_COLUMNS = ["entry", "time", "left", "right", "left2", "right2"]
BAD_ROWS = "2 rows (positions 4, 9)"
SAS_ZERO = 2.0**-260

STEPS = ["KaplanMeier", "CumulativeIncidence", "MultiState"]
CURVES = [*STEPS, "Turnbull", "IntervalDensity", "BivariateDensity"]
SEVERAL_CAUSES = {s.name: "it takes several kinds of event" for s in SUBJECTS if "cause" in s.left}
FROM_ZERO = ["Turnbull", "IntervalDensity", "BivariateDensity", "TriggeringModel", "ModelBasedCDF"]
NO_TIMES = dict.fromkeys(["DropoutModel", "GLM"], "it has no durations")
ONLY_MOVES = {"IntervalMultiState": "its rows run from one interview to the next, as its own tests check"}
NO_WEIGHTS = {"DropoutModel": "it is fitted with no weights, design or variance engine"}
NO_CLUSTERS = NO_WEIGHTS | {"ModelBasedCDF": "it refuses clusters, dropout models and replicates"}
NO_ENTRY = NO_TIMES | dict.fromkeys(FROM_ZERO, "it refuses late entry, as another check shows")
ONLY_GROUPS = dict.fromkeys(CURVES, "its variables only name groups")
NO_COEFFICIENTS = ONLY_GROUPS | {"ModelBasedCDF": "it smooths over one variable, with no coefficients"}
NO_PREDICTION = dict.fromkeys([*CURVES, "DropoutModel"], "it predicts nothing from new covariates")


def check(unless=None, **cases):
    """Run a test for every estimator not named in ``unless``, and for each named case if there are any."""
    assert set(unless or {}) < set(BY_NAME)
    subjects = [subject for subject in SUBJECTS if subject.name not in (unless or {})]

    def parametrize(test):
        test = pytest.mark.parametrize("subject", subjects, ids=[subject.name for subject in subjects])(test)
        return pytest.mark.parametrize("case", cases.values(), ids=cases)(test) if cases else test

    return parametrize


@cache
def clean(name):
    return results(BY_NAME[name], DATA)


def results(subject, data, **inputs):
    """Return estimates and standard errors under the design and the dropout model, and check the table."""
    before = data.copy() if isinstance(data, pd.DataFrame) else None
    numbers = subject.numbers(subject.fit_survey(data, **inputs))
    assert before is None or (data.equals(before) and data.columns.equals(before.columns))
    return numbers


def same(found, expected, rtol=1e-7):
    assert np.isfinite(np.asarray(expected)).all()
    assert_allclose(found, expected, rtol=rtol, atol=1e-10)


def spoilt(**values):
    """Return the table with other values in two rows, in which both people have an event."""
    data = DATA.astype({name: object if isinstance(v, str) else float for name, v in values.items()})
    for name, value in values.items():
        data.loc[[4, 9], name] = value
    return data


def says(caught, *parts):
    messages = [str(caught.value)] if hasattr(caught, "value") else [str(w.message) for w in caught]
    assert any(all(part in message for part in parts) for message in messages), messages


def refuses(subject, data, *parts, **inputs):
    before = data.copy()
    with pytest.raises(InputError) as caught:
        subject.fit(data, **inputs)
    says(caught, *parts)
    assert isinstance(caught.value, ValueError)
    assert data.equals(before)


def warned(subject, data, category, *parts, **inputs):
    """Return a fit that warned, once sure that it kept the warning and shows it in its summary."""
    with pytest.warns(ip.exceptions.IpcsurvWarning) as caught:
        fit = subject.fit(data, **inputs)
    says([w for w in caught if w.category is category], *parts)
    assert {str(w.message) for w in caught} <= set(fit.warnings_)
    shown = " ".join(repr(fit.summary()).split())
    assert all(f"Warning: {text}" in shown for text in fit.warnings_)
    return fit


def with_surv(subject, arguments="time, event"):
    """Write the first duration with ``Surv()``, whatever form the subject usually takes."""
    if subject.name in SEVERAL_CAUSES:
        return subject.but(f"Surv({arguments.replace('event', 'cause')})")
    return subject.but(f"Surv({arguments})" + " + Interval(left2, right2)" * ("left2" in subject.left))


def curve(fit, times, new=NEW):
    """Return a fit's curves at some times, for the rows of ``new`` if it is a regression."""
    if isinstance(fit, ip.GLM):
        return fit.predict(new, type="response")
    for name in ("predict_incidence", "predict_occupancy", "predict_survival"):
        if hasattr(fit, name):
            return getattr(fit, name)(new, times)
    return next(getattr(fit, name) for name in ("occupancy", "survival", "cdf") if hasattr(fit, name))(times)


def time_column(subject):
    return "time" if "time" in subject.left else "left"


def population(subject, data):
    return {"population": pd.concat([data] * 2)} if subject.kind is ip.ModelBasedCDF else {}


def without_events(where):
    return DATA.assign(**{name: DATA[name] * ~where for name in ("event", "cause", "lost")}).assign(
        right=DATA.right.mask(where)
    )

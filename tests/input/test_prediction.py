"""Awkward new data at prediction."""

from functools import partial

import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import InputError
from tests.input.checks import (
    DATA,
    NO_PREDICTION,
    check,
    curve,
    same,
    says,
)
from tests.subjects import NEW, TIMES


def predictions(subject):
    if subject.kind is ip.ModelBasedCDF:
        fits = [subject.but(right=name).fit(DATA) for name in ("x", "group")]
        return [lambda new: pd.concat([fit.conditional_median(new) for fit in fits])]
    fit = subject.fit(DATA)
    return [partial(curve, fit, TIMES)] + ([fit.predict] if hasattr(fit, "predict") else [])


@check(NO_PREDICTION)
def test_a_new_level_or_type_at_prediction(subject):
    for predict in predictions(subject):
        for change, parts in [
            ({"group": ["a", "c"]}, ["level", "group", "c'", "position 1"]),
            ({"group": [1, 2]}, ["'group' was text", "Convert"]),
            ({"x": ["1", "2"]}, ["'x' was numeric", "Convert"]),
        ]:
            with pytest.raises(InputError) as caught:
                predict(NEW.assign(**change))
            says(caught, *parts)


@check(NO_PREDICTION)
def test_a_missing_value_at_prediction(subject):
    new = pd.DataFrame({"x": [-1.0, None, 2.0], "group": ["a", None, "b"]})
    for predict in predictions(subject):
        found, expected = (predict(table)[["estimate", "std_error"]] for table in (new, NEW))
        assert len(found) == 3 * len(expected) // 2
        same(found.dropna(), expected)

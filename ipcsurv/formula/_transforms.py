"""formulaic's stateful transforms. Each learns from the fit's finite values, and replays on new data."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ipcsurv._checks import check_option
from ipcsurv._limits import MAX_SPLINE_DF
from ipcsurv._types import Floats
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula._bases import basis, finite_values
from ipcsurv.formula._call import Site
from ipcsurv.formula._values import (
    Logical,
    Matrix,
    Value,
    as_numbers,
    flag,
    one_count,
    one_number,
    one_string,
)


def _fitted(
    site: Site, name: str, x: Floats, **options: Any
) -> tuple[Callable[[Floats], Any], dict[str, Any]]:
    """Return a transform as a function of new values, and the state that it learnt."""
    from formulaic.transforms import TRANSFORMS

    def learn() -> dict[str, Any]:
        state: dict[str, Any] = {}
        try:
            TRANSFORMS[name](finite_values(x), **options, _state=state)
        except (ValueError, np.linalg.LinAlgError) as error:
            raise FormulaError(str(error)) from None
        return state

    state = site.remember(learn)
    return lambda values: TRANSFORMS[name](values, **options, _state=copy.deepcopy(state)), state


def _switch_or_number(value: Value | None, role: str) -> bool | float:
    return flag(value, role, True) if value is None or isinstance(value, Logical) else one_number(value, role)


def _scaled(site: Site, x: Value, center: bool | float, scale: bool | float, ddof: int) -> Floats:
    numbers = as_numbers(x, "x")
    transform, state = _fitted(site, "scale", numbers, center=center, scale=scale, ddof=ddof)
    if state["scale"] is not None and not np.abs(state["scale"]) > 0:
        raise FormulaError("The scale is zero, as it is when x does not vary.")
    return np.asarray(transform(numbers), dtype=float)


def scale(site: Site, x: Value, center: Value | None = None, scale: Value | None = None) -> Floats:
    return _scaled(site, x, _switch_or_number(center, "center"), _switch_or_number(scale, "scale"), 1)


def center(site: Site, x: Value) -> Floats:
    return _scaled(site, x, True, False, 0)


def standardize(
    site: Site, x: Value, center: Value | None = None, rescale: Value | None = None, ddof: Value | None = None
) -> Floats:
    lost = 0 if ddof is None else one_count(ddof, "ddof", 0, 1)
    return _scaled(site, x, flag(center, "center", True), flag(rescale, "rescale", True), lost)


def cubic_spline(name: str) -> Callable[..., Matrix]:
    """Return ``cr`` or ``cc``: Wood's natural or cyclic cubic regression spline."""

    def function(
        site: Site,
        x: Value,
        df: Value | None = None,
        knots: Value | None = None,
        lower_bound: Value | None = None,
        upper_bound: Value | None = None,
        constraints: Value | None = None,
    ) -> Matrix:
        numbers = as_numbers(x, "x")
        if (df is None) == (knots is None):
            raise FormulaError("Give either df or knots.")
        if knots is not None and len(knots) > MAX_SPLINE_DF.most:
            raise FormulaError(f"There are more knots than the limit of {MAX_SPLINE_DF.most}.")
        if constraints is not None:
            check_option("constraints", one_string(constraints, "constraints"), ["center"])
        transform, _ = _fitted(
            site,
            name,
            numbers,
            df=None if df is None else one_count(df, "df", 2, MAX_SPLINE_DF.most),
            knots=None if knots is None else as_numbers(knots, "knots").tolist(),
            lower_bound=None if lower_bound is None else one_number(lower_bound, "lower_bound"),
            upper_bound=None if upper_bound is None else one_number(upper_bound, "upper_bound"),
            constraints=None if constraints is None else "center",
        )

        def columns(values: Floats) -> Floats:
            return np.column_stack(list(transform(np.append(values, 0.0)).values()))[:-1]

        found = basis(numbers, columns(numbers[:0]).shape[1], columns)
        return Matrix(found.values, found.suffixes, sums_to_one=constraints is None)

    return function

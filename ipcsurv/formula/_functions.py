"""The table of functions, and those among them that work on numbers."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from ipcsurv._limits import MAX_VECTOR
from ipcsurv._types import Floats
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula import _bases, _factors, _text_functions, _transforms
from ipcsurv.formula._call import Site
from ipcsurv.formula._operators import binary
from ipcsurv.formula._values import (
    Factor,
    Logical,
    Matrix,
    Value,
    as_numbers,
    as_text,
    common_length,
    flag,
    is_missing,
    logical,
    merged,
    one_count,
    one_number,
)

Function = Callable[..., Value]


def _special(name: str) -> Callable[[Floats], Floats]:
    def compute(x: Floats) -> Floats:
        import scipy.special

        return getattr(scipy.special, name)(x)

    return compute


def _elementwise(compute: Callable[[Floats], Floats]) -> Function:
    def function(site: Site, x: Value) -> Floats:
        numbers = as_numbers(x, "x")
        return site.check_numbers(compute(numbers), numbers)

    return function


def _log(site: Site, x: Value, base: Value | None = None) -> Floats:
    numbers = as_numbers(x, "x")
    b = np.e if base is None else one_number(base, "base")
    exact = {np.e: np.log, 2.0: np.log2, 10.0: np.log10}.get(b)
    return site.check_numbers(exact(numbers) if exact else np.log(numbers) / np.log(b), numbers)


def _round(site: Site, x: Value, digits: Value | None = None) -> Floats:
    numbers = as_numbers(x, "x")
    places = 0 if digits is None else one_count(digits, "digits", -15, 15)
    if places <= 0:
        return np.round(numbers, places)
    # Scaling first would turn 0.15, which is stored as 0.1499..., into an exact tie.
    scaled = numbers * 10.0**places
    low, high = np.floor(scaled) / 10.0**places, np.ceil(scaled) / 10.0**places
    below, above = numbers - low, high - numbers
    return np.where((below < above) | ((below == above) & (np.floor(scaled) % 2 == 0)), low, high)


def _parallel(strict: np.ufunc, skipping: np.ufunc) -> Function:
    def function(site: Site, *values: Value, na_rm: Value | None = None) -> Floats:
        common_length(*values)
        return reduce(skipping if flag(na_rm, "na.rm") else strict, map(as_numbers, values))

    return function


def _summarise(site: Site, compute: Callable[[Floats], Any], x: Floats, na_rm: Value | None) -> Floats:
    """Compute a summary once, in the fit. New data reuse it, as they reuse knots."""

    def learn() -> Floats:
        known = x[~np.isnan(x)]
        if len(known) < len(x) and not flag(na_rm, "na.rm"):
            raise FormulaError("Some values are missing, so the result would be too. Add na.rm = TRUE.")
        if not len(known):
            raise FormulaError("There are no values to summarise.")
        return np.atleast_1d(compute(known))

    return site.remember(learn)


def _summary(compute: Callable[[Floats], Any]) -> Function:
    def function(site: Site, x: Value, *, na_rm: Value | None = None) -> Floats:
        return _summarise(site, compute, as_numbers(x, "x"), na_rm)

    return function


def _pooled_summary(compute: Callable[[Floats], Any]) -> Function:
    def function(site: Site, *values: Value, na_rm: Value | None = None) -> Floats:
        return _summarise(site, compute, np.concatenate([as_numbers(value) for value in values]), na_rm)

    return function


def _variance(x: Floats) -> Any:
    return np.sum((x - x.mean()) ** 2) / (len(x) - 1)


def _quantile(site: Site, x: Value, probs: Value | None = None, na_rm: Value | None = None) -> Floats:
    p = np.linspace(0, 1, 5) if probs is None else as_numbers(probs, "probs")
    site.check_length(len(p))
    if not ((p >= 0) & (p <= 1)).all():
        raise FormulaError("probs must lie between 0 and 1.")
    return _summarise(site, lambda known: _bases.quantiles(known, p), as_numbers(x, "x"), na_rm)


def _seq(
    site: Site, from_: Value, to: Value, by: Value | None = None, length_out: Value | None = None
) -> Floats:
    first, last = one_number(from_, "from"), one_number(to, "to")
    if length_out is not None:
        if by is not None:
            raise FormulaError("Give by or length.out, not both.")
        return np.linspace(first, last, one_count(length_out, "length.out", 1, MAX_VECTOR.most))
    step = (1.0 if last >= first else -1.0) if by is None else one_number(by, "by")
    if step == 0 or (last - first) / step < 0:
        raise FormulaError(f"Steps of {step:g} do not lead from {first:g} to {last:g}.")
    site.check_length((last - first) / step)
    points = first + step * np.arange(int((last - first) / step + 1e-10) + 1)
    return np.minimum(points, last) if step > 0 else np.maximum(points, last)


def _alike(values: tuple[Value, ...]) -> tuple[list[np.ndarray], Callable[[np.ndarray], Value]]:
    """Bring values to one type. Return their arrays, and a function that makes a value of that type."""
    if any(isinstance(value, Factor) and not value.text for value in values):
        raise FormulaError("R would use a factor's codes here. Write as.character(f) or as.numeric(f).")
    if any(isinstance(value, Factor) for value in values):
        texts = [as_text(value) for value in values]
        levels = [level for text in texts for level in text.levels.tolist()]
        offsets = np.cumsum([0, *(len(text.levels) for text in texts)])
        codes = [np.where(text.codes < 0, -1, text.codes + offsets[i]) for i, text in enumerate(texts)]
        return codes, lambda chosen: merged(np.nan_to_num(chosen, nan=-1).astype(np.intp), levels, text=True)
    arrays = [as_numbers(value) for value in values]
    return arrays, Logical if all(isinstance(value, Logical) for value in values) else np.asarray


def _c(site: Site, *values: Value) -> Value:
    site.check_length(sum(map(len, values)))
    arrays, wrap = _alike(values)
    return wrap(np.concatenate(arrays))


def _ifelse(site: Site, test: Value, yes: Value, no: Value) -> Value:
    common_length(test, yes, no)
    truth = as_numbers(test, "test")
    if len(truth) == 1 and common_length(yes, no) > 1:
        raise FormulaError("The test must have a value for each row.")
    arrays, wrap = _alike((yes, no))
    return wrap(np.where(np.isnan(truth), np.nan, np.where(truth != 0, *arrays)))


def _as_logical(site: Site, x: Value) -> Logical:
    numbers = as_numbers(x, "x")
    return logical(numbers != 0, np.isnan(numbers))


def _with_na(site: Site, x: Value, codes: Value | None = None) -> Value:
    """Give a number its mean where it is missing, and a second column that says so."""
    if isinstance(x, Factor):
        raise FormulaError("x must be a number. For a factor, addNA() makes missing a level of its own.")
    numbers = as_numbers(x, "x")
    missing = np.isnan(numbers) | np.isin(numbers, [] if codes is None else as_numbers(codes, "codes"))

    def learn() -> tuple[float, bool]:
        known = numbers[site.among_kept(~missing & np.isfinite(numbers))]
        return float(known.mean()) if len(known) else 0.0, bool(site.among_kept(missing).any())

    mean, flagged = site.remember(learn)
    if not flagged:
        return np.where(missing, np.nan, numbers)
    return Matrix(np.column_stack([np.where(missing, mean, numbers), missing]), ("", "NA"))


def _clip(site: Site, a: Value, a_min: Value, a_max: Value) -> Floats:
    common_length(a, a_min, a_max)
    return np.clip(as_numbers(a), as_numbers(a_min, "a_min"), as_numbers(a_max, "a_max"))


def _numpy_round(site: Site, a: Value, decimals: Value | None = None) -> Floats:
    return np.round(as_numbers(a, "a"), 0 if decimals is None else one_count(decimals, "decimals", -15, 15))


def _numpy_spread(compute: Callable[..., Any]) -> Function:
    def function(site: Site, a: Value, *, ddof: Value | None = None, na_rm: Value | None = None) -> Floats:
        lost = 0.0 if ddof is None else one_number(ddof, "ddof")
        return _summarise(site, lambda x: compute(x, ddof=lost), as_numbers(a, "a"), na_rm)

    return function


_MATHEMATICS: dict[str, Callable[[Floats], Floats]] = {
    **{name: getattr(np, name) for name in ("abs", "sign", "sqrt", "exp", "expm1", "log2", "log10", "log1p")},
    **{name: getattr(np, name) for name in ("floor", "trunc", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "ceiling": np.ceil,
    "plogis": _special("expit"),
    "qlogis": _special("logit"),
    "pnorm": _special("ndtr"),
    "qnorm": _special("ndtri"),
}

FUNCTIONS: dict[str, Function] = {
    **{name: _elementwise(compute) for name, compute in _MATHEMATICS.items()},
    "I": lambda site, x: x,
    "log": _log,
    "round": _round,
    "pmin": _parallel(np.minimum, np.fmin),
    "pmax": _parallel(np.maximum, np.fmax),
    "mean": _summary(np.mean),
    "median": _summary(np.median),
    "var": _summary(_variance),
    "sd": _summary(lambda x: np.sqrt(_variance(x))),
    "IQR": _summary(lambda x: np.diff(np.quantile(x, [0.25, 0.75]))),
    "min": _pooled_summary(np.min),
    "max": _pooled_summary(np.max),
    "sum": _pooled_summary(np.sum),
    "range": _pooled_summary(lambda x: [x.min(), x.max()]),
    "quantile": _quantile,
    "c": _c,
    "seq": _seq,
    "ifelse": _ifelse,
    "is.na": lambda site, x: logical(is_missing(x)),
    "is.finite": lambda site, x: logical(np.isfinite(as_numbers(x, "x"))),
    "as.logical": _as_logical,
    "as.numeric": _factors.as_numeric,
    "as.double": _factors.as_numeric,
    "as.integer": lambda site, x: np.trunc(_factors.as_numeric(site, x)),
    "as.character": lambda site, x: as_text(x),
    "trimws": _text_functions.relabelling(str.strip),
    "tolower": _text_functions.relabelling(str.lower),
    "toupper": _text_functions.relabelling(str.upper),
    "grepl": _text_functions.grepl,
    "startsWith": _text_functions.starts_with,
    "endsWith": _text_functions.ends_with,
    "withNA": _with_na,
    "factor": _factors.factor,
    "as.factor": lambda site, x: _factors.factor(site, x),
    "droplevels": lambda site, x: _factors.factor(site, x),
    "ordered": _factors.ordered,
    "as.ordered": lambda site, x: _factors.ordered(site, x),
    "relevel": _factors.relevel,
    "addNA": _factors.add_na,
    "cut": _factors.cut,
    "interaction": _factors.interaction,
    "poly": _bases.poly,
    "ns": _bases.ns,
    "nsk": _bases.nsk,
    "bs": _bases.bs,
    "scale": _transforms.scale,
    "center": _transforms.center,
    "standardize": _transforms.standardize,
    "cr": _transforms.cubic_spline("cr"),
    "cc": _transforms.cubic_spline("cc"),
}

# NumPy's functions, which statsmodels' users type, with NumPy's arguments and its way of rounding.
_NUMPY_MATHEMATICS = {
    **{f"np.{name}": name for name in _MATHEMATICS if name[0] not in "apq" and name != "ceiling"},
    **{f"np.arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"np.abs": "abs", "np.ceil": "ceiling"},
}
_NUMPY_OTHERS = {"np.where": "ifelse", "np.isnan": "is.na", "np.isfinite": "is.finite"}
FUNCTIONS |= {spelling: FUNCTIONS[name] for spelling, name in (_NUMPY_MATHEMATICS | _NUMPY_OTHERS).items()}
FUNCTIONS |= {
    "np.power": lambda site, x1, x2: binary(site, "^", x1, x2),
    "np.square": _elementwise(np.square),
    "np.log": _elementwise(np.log),
    "np.round": _numpy_round,
    "np.minimum": lambda site, x1, x2: FUNCTIONS["pmin"](site, x1, x2),
    "np.maximum": lambda site, x1, x2: FUNCTIONS["pmax"](site, x1, x2),
    **{f"np.{name}": _summary(getattr(np, name)) for name in ("mean", "median", "min", "max", "sum")},
    "np.std": _numpy_spread(np.std),
    "np.var": _numpy_spread(np.var),
    "np.clip": _clip,
}

#: Functions that take their argument as a measurement.
SMOOTH = (
    *_MATHEMATICS,
    *_NUMPY_MATHEMATICS,
    *(
        "I",
        "log",
        "round",
        "np.log",
        "np.round",
        "np.power",
        "np.square",
        "scale",
        "center",
        "standardize",
        "cut",
    ),
    *("pmin", "pmax", "np.minimum", "np.maximum", "np.clip"),
    *("poly", "ns", "nsk", "bs", "cr", "cc", "pspline", "tt"),
)

_FRAILTY = "The only random effect is the gamma frailty(id). cluster(id) also allows for clustering."
_OWN_TERM = "It must be a term of its own on the right side, not inside another expression."
_LEFT_SIDE = "It belongs on the left of ~, and not inside another expression."
REFUSED = {
    **dict.fromkeys(("frailty.gaussian", "frailty.t"), _FRAILTY),
    "ridge": "Ridge penalties are not supported.",
    "Q": 'It takes the name of one column in quotes, as in Q("hourly pay").',
    **dict.fromkeys(("strata", "cluster", "offset", "tt", "pspline", "frailty", "frailty.gamma"), _OWN_TERM),
    **dict.fromkeys(("Surv", "Interval"), _LEFT_SIDE),
}

"""``svyciprop`` and ``svyquantile``, whose intervals both start from that of a share."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from ipcsurv._checks import check_number, check_points, few
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError, VarianceWarning
from ipcsurv.formula import number_text
from ipcsurv.inference import Inputs
from ipcsurv.models.descriptive import domains, quantile_table, with_replicates
from ipcsurv.numerics import Uncertainty, critical_value, limits
from ipcsurv.r._arguments import check_flags, choose, r_function
from ipcsurv.r._contrasts import FunctionOfEstimates
from ipcsurv.r._domains import complete, side, within
from ipcsurv.r._expressions import Context
from ipcsurv.r._means import keeping_replicates
from ipcsurv.r._results import by_term, read_df
from ipcsurv.report import recorded
from ipcsurv.survey import Design, ReplicateDesign

_SCALES = {"mean": "linear", "xlogit": "logit", "asin": "arcsin"}
_RULES = ("math", "school", *(f"hf{k}" for k in range(1, 10)))
#: Hyndman and Fan's (1996) lines join the points (C - a w) / (total + b last w), with C the weight so far.
_LINES = {"hf4": (0, 0), "hf5": (1 / 2, 0), "hf6": (0, 1), "hf7": (1, -1), "hf8": (1 / 3, 1 / 3)}
_LINES["hf9"] = (3 / 8, 1 / 4)


def _degrees(df: Any, design: Design) -> float:
    """Return those given, or else the design's. With none at all there are no limits, as in R."""
    if (df := read_df(df) or design.df) <= 0:
        warn("The domain has no degrees of freedom, so there are no limits. Give df=.", VarianceWarning)
    return df if df > 0 else np.nan


def _share_limits(
    method: str, df: float, shares: Floats, errors: Uncertainty, n: Ints
) -> tuple[Floats, Floats]:
    level = float(np.max(errors.level))
    margin = critical_value(level, df) * errors.std_error
    if method != "beta":
        return limits(shares, margin, _SCALES[method])
    # Korn and Graubard (1998): the exact limits in a simple random sample that would be as precise.
    with np.errstate(divide="ignore", invalid="ignore"):
        size = shares * (1 - shares) * (special.stdtrit(n - 1, (1 + level) / 2) / margin) ** 2
    yes, no = size * shares, size * (1 - shares)
    return special.betaincinv(yes, no + 1, (1 - level) / 2), special.betaincinv(yes + 1, no, (1 + level) / 2)


def _likelihood_limits(share: float, margin: float, n: int) -> list[float]:
    """Invert the binomial deviance, scaled to this ``margin`` of the log odds and a dispersion on n - 1."""

    def excess(p: float) -> float:
        divergence = special.rel_entr(share, p) + special.rel_entr(1 - share, 1 - p)
        return float(2 * divergence - margin**2 * share * (1 - share) * n / (n - 1))

    ends = 1e-300, 1 - 1e-16
    return [
        optimize.brentq(excess, share, end, xtol=1e-15) if excess(end) > 0 else round(end) for end in ends
    ]


@r_function()
def svyciprop(
    formula: str,
    design: Any,
    method: str = "logit",
    level: float = 0.95,
    df: float | None = None,
    *,
    na_rm: bool = False,
    context: Context = None,
) -> pd.DataFrame:
    """Return a share, with an interval that suits one near 0 or 1.

    Parameters
    ----------
    formula : str
        A condition or a 0/1 column, as in ``"~ I(age > 80)"``.
    method : {"logit", "likelihood", "asin", "beta", "mean", "xlogit"}
        ``"logit"`` and ``"xlogit"`` work with the log odds, and differ only with replicates. ``"likelihood"``
        inverts Rao and Scott's test, ``"asin"`` works on the arcsine scale, ``"beta"`` is Korn and
        Graubard's, and ``"mean"`` is symmetric.
    level : float
        The interval's level.
    df : float, optional
        The degrees of freedom, by default the design's. ``"beta"`` takes no others.
    design, na_rm, context
        As in :func:`svymean`. As in R, the first two methods always leave out missing values.

    Examples
    --------
    >>> from ipcsurv.r import svydesign
    >>> svyciprop("~ I(x > 18)", svydesign("~1", data={"x": range(1, 21)})).round(3)
               estimate  std_error  conf_low  conf_high
    term
    I(x > 18)       0.1      0.069     0.022      0.355
    """
    method = choose("method", method, ("logit", "likelihood", "beta", *_SCALES))
    level, on_odds = check_number("level", level, 0, 1), method in ("logit", "likelihood")
    if method == "beta" and df is not None and df != getattr(design, "df", df):
        raise InputError("method='beta' uses the design's degrees of freedom. Leave df out.")
    known = complete(f"~{side(formula)}", design, na_rm or on_odds, context)
    df, inputs = _degrees(df, design), Inputs(within(design, known))
    with domains("svyciprop", formula, None, inputs, None, context, df=np.inf) as found:
        variable, *others = (each.as_number("svyciprop()") for each in found.variables())
        if others or not np.isin(variable.values, (0, 1)).all():
            raise InputError(
                f"svyciprop() takes one condition or 0/1 column, not {formula!r}. Use I(x == 1)."
            )
        mean, state = found.entries([variable]).ratios, found.state
        share, std_error = mean.estimate, state.std_errors(mean)
        std_error = std_error * (np.nan if state.alone(state.engine).message else 1)
        ends: Any = np.full((2, 1), np.nan)
        if not np.ptp(variable.values):
            share = variable.values[:1]
            warn(
                f"The share is {share[0]:g}, so there are no limits. ipcsurv.means() has some.",
                VarianceWarning,
            )
        elif not on_odds:
            ends = _share_limits(
                method, df, share, Uncertainty(std_error, np.array([df]), level), found.sizes
            )
        else:
            spread: Floats = std_error / (share * (1 - share))
            if isinstance(design, ReplicateDesign) and std_error[0] > 0:
                spread = state.std_errors(FunctionOfEstimates(mean, special.logit))
            margin = critical_value(level, df) * spread
            ends = special.expit(special.logit(share) + np.outer([-1, 1], margin))
            if method == "likelihood" and margin[0] > 0:
                ends = _likelihood_limits(share[0], margin[0], found.sizes[0])
    table = by_term([variable.name], share, std_error, df, level)
    return recorded(table.assign(conf_low=ends[0], conf_high=ends[1]), scale=_SCALES.get(method, "logit"))


def _quantiles(rule: str | Callable[..., float], values: Floats, weights: Floats, shares: Floats) -> Floats:
    """Return the quantiles of sorted values, as survey's vignette "Quantile rules" defines them."""
    if callable(rule):
        return np.array([rule(values, weights, share) for share in shares], dtype=float)
    values, weights = values[weights > 0], weights[weights > 0]
    below, n = np.cumsum(weights), len(values)
    if n < 2:
        return np.full(len(shares), values[0] if n else np.nan)
    if rule in _LINES:
        own, last = _LINES[rule]
        return np.interp(shares, (below - own * weights) / (below[-1] + last * weights[-1]), values)
    reached = below / below[-1]
    # The two differ where the distribution function meets a share exactly.
    low, high = (np.searchsorted(reached, shares * (1 + room)).clip(max=n - 1) for room in (-1e-12, 1e-12))
    if rule == "hf3":
        distinct = np.unique(values, return_inverse=True)[1]
        return values[np.where(distinct[low] % 2, low, high)]
    return (values[low] + values[high]) / 2 if rule in ("school", "hf2") else values[low]


@r_function()
def svyquantile(
    x: str,
    design: Any,
    quantiles: Any,
    alpha: float = 0.05,
    interval_type: str = "mean",
    na_rm: bool = False,
    ci: bool = True,
    se: bool | None = None,
    qrule: Any = "math",
    df: float | None = None,
    return_replicates: bool = False,
    *,
    context: Context = None,
) -> pd.DataFrame:
    """Return the population's quantiles of each number, named as in ``"pay.0.5"``.

    Parameters
    ----------
    quantiles : float or list of float
        Shares between 0 and 1.
    alpha : float
        One less the interval's level.
    interval_type : {"mean", "beta", "xlogit", "asin", "quantile"}
        Woodruff's interval, from that of the share below the quantile by a method of :func:`svyciprop`.
        ``"quantile"`` instead takes the spread of the quantile over replicates, which the jackknife does not
        suit.
    ci, se : bool
        Keep the limits and the standard errors. ``se`` follows ``ci`` by default.
    qrule : str or function
        ``"math"`` is the smallest value that reaches the share, and ``"school"`` takes the midpoint where the
        share is met exactly. ``"hf1"`` to ``"hf9"`` are Hyndman and Fan's types. A function takes
        the values, their weights and one share.
    df : float, optional
        The degrees of freedom, by default the design's.
    x, design, na_rm, return_replicates, context
        As in :func:`svymean`. ``return_replicates`` needs ``interval_type="quantile"``.

    Examples
    --------
    >>> from ipcsurv.r import svydesign
    >>> svyquantile("~pay", svydesign("~1", data={"pay": range(1, 101)}), 0.5).round(1)
             estimate  std_error  conf_low  conf_high
    term
    pay.0.5      50.0        4.8      41.0       60.0
    """
    se = ci if se is None else se
    check_flags(ci=ci, se=se, return_replicates=return_replicates)
    refused = {"score": "Use 'beta' or 'xlogit', which cover better."}
    kind = choose("interval_type", interval_type, ("beta", "quantile", *_SCALES), refused)
    if (kind == "quantile" and not isinstance(design, ReplicateDesign)) or return_replicates > (
        kind == "quantile"
    ):
        raise InputError("return_replicates needs interval_type='quantile', and that needs as_svrepdesign().")
    refused = {"shahvaish": "R's answers depend on the scale of the weights. The nearest rule is 'hf6'."}
    rule = partial(_quantiles, qrule if callable(qrule) else choose("qrule", qrule, _RULES, refused))
    shares, level = check_points("quantiles", quantiles), 1 - check_number("alpha", alpha, 0, 1)
    if ((shares < 0) | (shares > 1)).any() or len(set(shares)) < len(shares):
        raise InputError(f"quantiles must be different shares between 0 and 1, not {few(shares)}.")
    design = within(design, complete(f"~{side(x)}", design, na_rm, context))
    df, inputs = _degrees(df, design) if ci or se else np.inf, Inputs(design)
    options: dict[str, Any] = {"conf_level": level, "df": df if df > 0 else np.inf}
    with domains("svyquantile", x, None, inputs, None, context, **options) as found:
        variables = [variable.as_number("svyquantile()") for variable in found.variables()]
        if kind == "quantile":
            function = partial(_of_each, rule, [variable.values for variable in variables], shares)
            result = with_replicates(function, design=design, **options)
        else:
            result = quantile_table(found, shares, False, rule, partial(_share_limits, kind, df))
    names = pd.Index([f"{v.name}.{number_text(share)}" for v in variables for share in shares], name="term")
    table = result.table[["estimate", "std_error", "conf_low", "conf_high"]].set_axis(names)
    covariance = result.vcov().set_axis(names).set_axis(names, axis=1)
    table = recorded(table, result.table, keys=(), counts=(), covariance=covariance)
    if return_replicates:
        table = keeping_replicates(table, result._covariances.state, result._covariances.statistic)  # type: ignore[arg-type]
    return table.drop(columns=["std_error"] * (not se) + ["conf_low", "conf_high"] * (not ci))


def _of_each(rule: Callable[..., Floats], columns: list[Floats], shares: Floats, _: Any, w: Floats) -> Floats:
    orders = (np.argsort(values, kind="stable") for values in columns)
    return np.concatenate(
        [rule(x[order], w[order], shares) for x, order in zip(columns, orders, strict=True)]
    )

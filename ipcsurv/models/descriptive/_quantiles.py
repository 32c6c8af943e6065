"""Weighted quantiles by domain, with Woodruff's intervals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ipcsurv._checks import check_points, few
from ipcsurv._help import shared_help
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.inference import DegreesOfFreedom, Inputs, Variance, keyed
from ipcsurv.models.descriptive._domains import Domains, domains
from ipcsurv.models.descriptive._survey_table import (
    SurveyTable,
    check_deff,
    design_effects,
    lacking_errors,
    summarised,
    with_counts,
)
from ipcsurv.models.descriptive._variables import SurveyVariable
from ipcsurv.numerics import Uncertainty

#: Gives the quantiles of sorted values, from their weights and some shares between 0 and 1.
Rule = Callable[[Floats, Floats, Floats], Floats]
#: Gives both limits of some shares, from the shares, their uncertainty and their numbers of cases.
ShareLimits = Callable[[Floats, Uncertainty, Ints], tuple[Floats, Floats]]


@shared_help
def quantiles(
    formula: str | list[str],
    data: Any = None,
    *,
    q: Any = 0.5,
    design: Any = None,
    dropout: Any = None,
    by: Any = None,
    wave: Any = None,
    deff: bool | str = False,
    weights: Any = None,
    freq_weights: Any = None,
    subset: Any = None,
    variance: Variance = "auto",
    conf_level: float = 0.95,
    df: DegreesOfFreedom = None,
    context: Mapping[str, Any] | None = None,
) -> SurveyTable:
    """Estimate the population's median of each number, or its other quantiles.

    The quantile ``q``, which may be a list, is the smallest value with at least that share of the weight at
    or below it. Its interval is Woodruff's: the interval of that share, read back through the distribution.
    A limit that falls beyond the data is missing. The standard error is worked out from the interval's
    length, and the design effect is the share's. The table is that of :func:`means`, with a column
    ``quantile`` too.

    Parameters
    ----------
    formula : str or list of str
        The variables, as in ``"~ income + age"``, or the names of columns.
    q : float or list of float
        The shares, between 0 and 1.
    data, design, dropout, by, wave, deff, weights, freq_weights, subset, variance, conf_level, df, context

    Examples
    --------
    >>> people = {"pay": range(1, 101), "w": [3] * 50 + [1] * 50}
    >>> table = quantiles("~ pay", people, q=[0.25, 0.5], weights="w").table
    >>> table[["quantile", "estimate", "conf_low", "conf_high"]]
       quantile  estimate  conf_low  conf_high
    0      0.25      17.0      11.0       24.0
    1      0.50      34.0      27.0       42.0
    """
    inputs = Inputs(design, dropout, weights, freq_weights, subset, wave)
    options: dict[str, Any] = {"variance": variance, "conf_level": conf_level, "df": df}
    with domains("quantiles", formula, data, inputs, by, context, **options) as found:
        return quantile_table(found, q, deff)


def lowest_value(values: Floats, weights: Floats, shares: Floats) -> Floats:
    """Invert the distribution function, with room for rounding where it meets a share exactly."""
    below = np.cumsum(weights)
    return values[np.searchsorted(below, shares * below[-1] * (1 - 1e-12)).clip(max=len(values) - 1)]


def _symmetric(shares: Floats, errors: Uncertainty, n: Ints) -> tuple[Floats, Floats]:
    margin = errors.critical * errors.std_error
    return shares - margin, shares + margin


@dataclass(frozen=True)
class Distributions:
    """A variable's values in order within each domain, with their weights."""

    values: Sequence[Floats]
    weights: Sequence[Floats]

    @classmethod
    def of(cls, variable: SurveyVariable, codes: Ints, n_domains: int, weights: Floats) -> "Distributions":
        domain = codes[variable.rows]
        order = np.lexsort((variable.values, domain))
        ends = np.cumsum(np.bincount(domain, minlength=n_domains))[:-1]
        return cls(np.split(variable.values[order], ends), np.split(weights[variable.rows[order]], ends))

    def at(self, shares: Floats, rule: Rule = lowest_value) -> Floats:
        """Return domains by quantiles, given one row of shares, or one for each domain."""
        shares = np.broadcast_to(shares, (len(self.values), shares.shape[-1]))
        result, inside = np.full(shares.shape, np.nan), (shares >= 0) & (shares <= 1)
        for k, (values, weights) in enumerate(zip(self.values, self.weights, strict=True)):
            if len(values):
                result[k, inside[k]] = rule(values, weights, shares[k, inside[k]])
        return result


def quantile_table(
    found: Domains,
    q: Any,
    deff: bool | str,
    rule: Rule = lowest_value,
    share_limits: ShareLimits = _symmetric,
) -> SurveyTable:
    """Estimate the quantiles of a formula's variables. R's names bring other rules and limits."""
    check_deff(deff)
    q, state, groups = check_points("q", q), found.state, found.groups
    if (outside := (q < 0) | (q > 1)).any() or len(set(q)) < len(q):
        fault = f"unlike {few(q[outside])}" if outside.any() else "each given once"
        raise InputError(f"q must be shares between 0 and 1, {fault}. The quartiles are q=[0.25, 0.5, 0.75].")
    variables = [variable.as_number("quantiles()") for variable in found.variables()]
    spreads = [Distributions.of(v, groups.codes, groups.n, found.sample.weights) for v in variables]
    estimate = np.stack([spread.at(q, rule) for spread in spreads], axis=1)
    below = [
        replace(variable, values=1.0 * (variable.values <= estimate[groups.codes[variable.rows], k, j]))
        for k, variable in enumerate(variables)
        for j in range(len(q))
    ]
    entries, each_q = found.entries(below), np.tile(q, len(variables))
    columns = entries.columns(found.sizes)
    counts = {name: columns.pop(name) for name in ("n", "n_missing")}
    keys = keyed(groups.keys, entries.domain, **columns, quantile=np.tile(each_q, groups.n), **counts)
    names = found.names([variable.name for variable in below], [f"q={share:g}" for share in each_q])

    shares, errors = entries.ratios.estimate, state.uncertainty(entries.ratios, keys)
    blank = lacking_errors(entries, state, names) | (shares > 1 - 1e-12)
    ends = (np.where(blank, np.nan, end) for end in share_limits(shares, errors, entries.known))

    def read_back(levels: Floats) -> Floats:
        by_variable = levels.reshape(estimate.shape)
        return np.stack([each.at(by_variable[:, k], rule) for k, each in enumerate(spreads)], 1).ravel()

    low, high = map(read_back, ends)
    std_error = (high - low) / (2 * errors.critical)
    results = dict(zip(state.columns, (estimate.ravel(), std_error, low, high, errors.df), strict=False))
    table = state.recorded(keys.assign(**results), "inverted", errors, keys=keys)

    notes = ["The intervals are Woodruff's."]
    # Ties put the share well above q, and an interval around it may then miss the value just below.
    lower = read_back(keys["quantile"].to_numpy() - errors.critical * errors.std_error)
    if (tied := (low == estimate.ravel()) & (lower < low)).any():
        notes.append(
            f"Many values equal the estimate of {few(names[tied])}, so its interval may be too short: the "
            f"data do not rule out {few(lower[tied])}."
        )
    if deff:
        effects, note = design_effects(found, entries, np.where(blank, np.nan, errors.std_error), deff)
        table, notes = with_counts(table, deff=effects), [*notes, note]
    slopes = std_error / np.where(errors.std_error > 0, errors.std_error, np.nan)
    return SurveyTable(*summarised(found, "Quantiles", table, entries.ratios, names, notes, slopes))

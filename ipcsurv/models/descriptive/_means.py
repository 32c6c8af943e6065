"""Means, totals and ratios, by domain."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from ipcsurv._checks import count, few
from ipcsurv._help import shared_help
from ipcsurv._warn import warn
from ipcsurv.dropout import dropout_state
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula import parse_formula
from ipcsurv.inference import DegreesOfFreedom, Inputs, Variance, keyed
from ipcsurv.models.descriptive._domains import Domains, domains
from ipcsurv.models.descriptive._ratios import Totals
from ipcsurv.models.descriptive._survey_table import (
    SurveyTable,
    check_deff,
    design_effects,
    estimates_table,
    lacking_errors,
    summarised,
    with_counts,
)
from ipcsurv.models.descriptive._variables import SurveyVariable
from ipcsurv.tables import Part


@shared_help
def means(
    formula: str | list[str],
    data: Any = None,
    *,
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
    """Estimate the population's mean of each number, and the share of each level of a factor.

    Each variable uses the rows in which it is known, and the others are counted as missing.

    Parameters
    ----------
    formula : str or list of str
        The variables, as in ``"~ income + factor(race)"``, or the names of columns.
    data, design, dropout, weights, freq_weights, subset, by, wave, deff, variance, conf_level, df, context

    Returns
    -------
    SurveyTable
        Its ``table`` has a row for each domain and ``term``, with the ``variable`` and its ``level``, the
        unweighted counts ``n`` and ``n_missing``, and the estimate with its interval. The interval of a
        share, or of the mean of a 0/1 column, is on the logit scale.

    Examples
    --------
    >>> people = {"pay": [20, 30, 40, 50], "sex": ["F", "M", "M", "F"], "w": [3, 1, 1, 1]}
    >>> pay = means("~ pay", people, weights="w", by="sex")
    >>> pay.table[["sex", "n", "estimate"]]
      sex  n  estimate
    0   F  2      27.5
    1   M  2      35.0
    >>> pay.contrast("pay[sex=M] - pay[sex=F]")[["estimate", "std_error"]].round(1)
       estimate  std_error
    0       7.5        8.7
    """
    inputs = Inputs(design, dropout, weights, freq_weights, subset, wave)
    options: dict[str, Any] = {"variance": variance, "conf_level": conf_level, "df": df}
    with domains("means", formula, data, inputs, by, context, **options) as found:
        variables = found.variables()
        scales = ["logit" if _is_share(variable) else "linear" for variable in variables]
        return _by_domain(found, "Means", variables, scales, deff)


@shared_help
def totals(
    formula: str | list[str],
    data: Any = None,
    *,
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
    """Estimate the population's total of each number, and how many people have each level of a factor.

    The weights must be on their own scale: each is the number of people that its row stands for. With dropout
    weights, a total is of the people who were in scope at that wave. With no design, the people are taken to
    be a simple random sample. The table is that of :func:`means`.

    Parameters
    ----------
    formula : str or list of str
        The variables, as in ``"~ income + factor(race)"``, or the names of columns.
    data, design, dropout, by, wave, deff, weights, freq_weights, subset, variance, conf_level, df, context

    Examples
    --------
    >>> people = {"pay": [20, 30, 40, 50], "sex": ["F", "M", "M", "F"], "w": [300, 100, 100, 100]}
    >>> totals("~ pay + sex", people, weights="w").table[["term", "n", "estimate"]].round()
       term  n  estimate
    0   pay  4   18000.0
    1  sexF  2     400.0
    2  sexM  2     200.0
    """
    inputs = Inputs(design, dropout, weights, freq_weights, subset, wave)
    options: dict[str, Any] = {"variance": variance, "conf_level": conf_level, "df": df}
    with domains("totals", formula, data, inputs, by, context, sums=True, **options) as found:
        variables = found.variables()
        notes = _question_totals(found, variables)
        return _by_domain(found, "Totals", variables, ["linear"] * len(variables), deff, notes, summed=True)


@shared_help
def ratios(
    formula: str,
    data: Any = None,
    *,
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
    """Estimate the ratio of two of the population's totals, such as income for each member of a household.

    ``formula`` is ``"numerator ~ denominator"``. With several of either, as in ``"rent + food ~ income"``,
    there is a ratio for each pair, from the rows in which both are known. If every row's numerator is a part
    of its denominator, the limits are kept between 0 and 1. The table is that of :func:`means`.

    Parameters
    ----------
    formula : str
        The numerators and the denominators.
    data, design, dropout, by, wave, deff, weights, freq_weights, subset, variance, conf_level, df, context

    Examples
    --------
    >>> homes = {"income": [20, 30, 70], "size": [1, 2, 3], "w": [2, 1, 1]}
    >>> ratios("income ~ size", homes, weights="w").table[["term", "estimate"]].round(1)
              term  estimate
    0  income/size      20.0
    """
    inputs = Inputs(design, dropout, weights, freq_weights, subset, wave)
    options: dict[str, Any] = {"variance": variance, "conf_level": conf_level, "df": df}
    with domains("ratios", formula, data, inputs, by, context, **options) as found:
        left, right = parse_formula(found.formula)
        if left is None:
            raise FormulaError(
                f"ratios() takes 'numerator ~ denominator', as in 'income ~ size', not {formula!r}."
            )
        sides = ([v.as_number("ratios()") for v in found.variables(f"~ {s.text}")] for s in (left, right))
        pairs = [_quotient(top, bottom, len(found.sample.weights)) for top, bottom in product(*sides)]
        scales = ["plain" if _is_share(pair) else "linear" for pair in pairs]
        return _by_domain(found, "Ratios", pairs, scales, deff)


def _is_share(variable: SurveyVariable) -> bool:
    values = variable.values
    if variable.under is not None:
        return bool(((values >= 0) & (values <= variable.under)).all())
    return variable.is_factor or bool(((values == 0) | (values == 1)).all())


def _quotient(top: SurveyVariable, bottom: SurveyVariable, n_rows: int) -> SurveyVariable:
    both = np.bincount(np.r_[top.rows, bottom.rows], minlength=n_rows) == 2
    top, bottom = top.within(both), bottom.within(both)
    return SurveyVariable([Part(f"{top.name}/{bottom.name}")], top.rows, top.values, bottom.values)


def _by_domain(
    found: Domains,
    title: str,
    variables: Sequence[SurveyVariable],
    scales: Sequence[str],
    deff: bool | str,
    notes: Sequence[str] = (),
    summed: bool = False,
) -> SurveyTable:
    """Estimate each variable's mean or ratio, or if ``summed`` its total, with intervals on its scale."""
    check_deff(deff)
    entries, sample = found.entries(variables), found.sample
    columns = entries.columns(found.sizes)
    keys = keyed(found.groups.keys, entries.domain, **columns)
    names = found.names(columns["term"][: len(entries.terms)])
    statistic = Totals(entries.ratios.top, sample.weights, sample._scale) if summed else entries.ratios
    blank = entries.known == 0 if summed else lacking_errors(entries, found.state, names)
    scale = np.array(scales)[entries.variable]
    table = estimates_table(found.state, keys, statistic, scale, blank, entries.known)
    if deff:
        factor = entries.weight * sample._scale if summed else 1.0
        effects, note = design_effects(found, entries, table["std_error"], deff, factor)
        table, notes = with_counts(table, deff=effects), [*notes, note]
    return SurveyTable(*summarised(found, title, table, statistic, names, notes))


def _question_totals(found: Domains, variables: Sequence[SurveyVariable]) -> list[str]:
    """Warn of whatever keeps a weighted sum from being the population's total. Return any notes."""
    inputs, n = found.inputs, len(found.sample.weights)
    if lacking := [variable for variable in variables if len(variable.rows) < n]:
        most = count(n - min(len(variable.rows) for variable in lacking), "row")
        warn(
            f"{few([variable.name for variable in lacking])} is missing in {'up to ' * (len(lacking) > 1)}"
            f"{most}, which add nothing to the total, so it falls short of the population's. Impute the "
            "values, or choose the known ones with subset=."
        )
    if found.mixes_waves:
        warn(
            "The rows come from several waves, so the total counts the population once for each of them. "
            f"For the population at one wave, give wave=, or by={inputs.keys()[1] or 'wave'!r}."
        )
    if inputs.dropout is not None and inputs.wave is not None:
        follow_up = dropout_state(inputs.dropout).table.follow_up
        ended = ~follow_up.continues & ~follow_up.lost & (follow_up.wave < len(follow_up.by_wave) - 1)
        if follow_up.returners == "bridge" and ended.any():
            warn(
                "Bridged weights are for histories. When people leave the scope, they do not add up to those "
                'who remain in it, and totals are biased. Use panel.dropout(formula, of="interviews").'
            )
    if inputs.weights is None and (inputs.design is None or not inputs.design._roster.weighted):
        return ["There are no sampling weights, so the totals are of the sample, and not of a population."]
    if not found.on_population_scale:
        warn(
            "The sampling weights average about 1 or less, so they seem to be scaled to the sample, and the "
            "totals are not the population's. Multiply the weights so that they add up to its size."
        )
    return []

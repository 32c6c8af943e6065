"""A table of estimates by domain: its intervals, its design effects, and the summary that holds it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import special

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_COVARIANCES
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError, VarianceWarning
from ipcsurv.inference import FitState, Variance
from ipcsurv.models.descriptive._domains import Domains, question_one_unit
from ipcsurv.models.descriptive._variables import Entries
from ipcsurv.numerics import Uncertainty, critical_value
from ipcsurv.regression import read_contrasts
from ipcsurv.report import Summary, carrying, recorded, records_in
from ipcsurv.variance import Statistic

_LIMITS = ["conf_low", "conf_high"]


class Divisible(Protocol):
    """A statistic that can give some of its entries alone."""

    def take(self, entries: Ints) -> Statistic: ...


@dataclass(frozen=True)
class Covariances:
    """The means to the covariance of a table's estimates, which have these ``names``.

    Each estimate moves by its ``slope`` times its entry in the statistic. The slope is missing if it has no
    standard error. A domain has ``width`` estimates. ``caution`` is a warning for any contrast.
    """

    state: FitState
    statistic: Divisible
    names: pd.Index
    slopes: Floats
    width: int
    caution: str = ""

    def among(self, entries: Ints, variance: Variance | None) -> Floats:
        """Leave the other estimates out, so that a replicate in which one of them fails still counts."""
        remedy = "Take fewer domains, or use contrast(), which needs only those that it names."
        check_size("The covariance matrix", len(entries) ** 2, MAX_COVARIANCES, remedy)
        result, slopes = np.full((len(entries),) * 2, np.nan), self.slopes[entries]
        if (known := np.isfinite(slopes)).any():
            found = self.state.covariance(self.statistic.take(entries[known]), variance)
            result[np.ix_(known, known)] = found * np.outer(slopes[known], slopes[known])
        return result


class SurveyTable(Summary):
    """A :class:`Summary` of means, totals, ratios or quantiles, which can also compare them.

    It comes from :func:`means` and the like; the constructor is private. The estimates are named as in
    ``"income[sex=F]"``, and ``vcov().index`` lists the names in the order of ``table``.
    """

    def __init__(self, summary: Summary, covariances: Covariances) -> None:
        vars(self).update(vars(summary))
        self._covariances = covariances
        self._whole: Floats | None = None

    def vcov(self, variance: Variance | None = None) -> pd.DataFrame:
        """Return the covariance matrix of all the estimates, across variables and domains."""
        names = self._covariances.names
        if variance is not None:
            return pd.DataFrame(self._covariances.among(np.arange(len(names)), variance), names, names)
        if self._whole is None:
            self._whole = self._covariances.among(np.arange(len(names)), None)
        return pd.DataFrame(self._whole, names, names, copy=True)

    def contrast(self, contrasts: Any = None, *, variance: Variance | None = None) -> pd.DataFrame:
        """Estimate sums and differences of the estimates, allowing for their covariance.

        Parameters
        ----------
        contrasts : str, list, dict or array, optional
            As in :meth:`CoxPH.contrast`, for instance ``"income[sex=M] - income[sex=F]"``. By default, each
            domain less the first.
        variance : str or engine, optional
            In place of the table's own.

        Returns
        -------
        DataFrame
            A row for each ``contrast``, with its interval and a ``p_value`` against zero.
        """
        own, state = self._covariances, self._covariances.state
        if own.caution and not state.resolve(variance)._is_blank:
            warn(own.caution, VarianceWarning)
        given = self._against_first() if contrasts is None else contrasts
        keys, matrix, shift = read_contrasts(given, list(own.names), {})
        used = np.flatnonzero(matrix.any(axis=0))
        matrix, values = matrix[:, used], self.table["estimate"].to_numpy()[used]
        covariance, needs = own.among(used, variance), matrix != 0
        estimate = np.where(needs @ np.isnan(values), np.nan, matrix @ np.nan_to_num(values) + shift)
        variances = ((matrix @ np.nan_to_num(covariance)) * matrix).sum(axis=1)
        std_error = np.where(needs @ np.isnan(np.diag(covariance)), np.nan, np.sqrt(variances.clip(0)))
        df = np.full(len(keys), state.df)
        if state.effective:
            test_df = state.test_df(own.statistic.take(used), variance)
            slopes = matrix * np.nan_to_num(own.slopes[used])
            df[std_error > 0] = [test_df(row[None]) for row in slopes[std_error > 0]]
        errors = Uncertainty(std_error, df, state.options.conf_level)
        table = state.table(keys, estimate, errors, "linear")
        return table.assign(p_value=np.where(std_error > 0, errors.p_values(estimate), np.nan))

    def _against_first(self) -> dict[str, Floats]:
        names, width = self._covariances.names, self._covariances.width
        if len(names) == width:
            raise InputError(
                "There are no domains to compare. Give by=, or name the estimates, as in "
                f"contrast('{names[-1]} - {names[0]}')."
            )
        check_size("The contrasts", len(names) ** 2, MAX_COVARIANCES, "Name the contrasts that you want.")
        unit, later = np.eye(len(names)), range(width, len(names))
        return {f"{names[j]} - {names[j % width]}": unit[j] - unit[j % width] for j in later}


def lacking_errors(entries: Entries, state: FitState, names: pd.Index) -> Bools:
    """Mark the entries that rest on one case, or on one PSU, of which this warns."""
    return (entries.known < 2) | question_one_unit(entries.ratios, state, entries.known > 1, names)


def estimates_table(
    state: FitState,
    keys: pd.DataFrame,
    statistic: Statistic,
    scales: np.ndarray,
    blank: Bools,
    n: Ints | None = None,
) -> pd.DataFrame:
    """Return a table in which each row has its own scale, and the ``blank`` ones no standard error.

    A share of 0 or 1 among ``n`` cases has Korn and Graubard's interval. With no ``n`` it has none.
    """
    errors, estimate, parts = state.uncertainty(statistic, keys), statistic.estimate, {}
    for scale in dict.fromkeys(scales.tolist()):
        table = state.table(keys, estimate, errors, scale)
        if scale == "logit" and n is None:
            table.loc[(estimate == 0) | (estimate == 1), _LIMITS] = np.nan
        elif scale == "logit" and n is not None and not state.engine._is_blank:
            reach = 1 - ((1 - state.options.conf_level) / 2) ** (1 / _discounted(n, state))
            table.loc[estimate == 0, "conf_high"] = reach[estimate == 0]
            table.loc[estimate == 1, "conf_low"] = 1 - reach[estimate == 1]
        table.loc[blank, ["std_error", *_LIMITS]] = np.nan
        parts[scale] = recorded(table)
    whole = table.copy()
    for scale, part in parts.items():
        whole.loc[scales == scale, _LIMITS] = part.loc[scales == scale, _LIMITS]
    return carrying(whole, *parts.values())


def _discounted(n: Ints, state: FitState) -> Floats:
    """Return the sizes of samples, lowered for the design's few degrees of freedom."""
    level, size = state.options.conf_level, np.maximum(n, 2)
    own = special.stdtrit(size - 1, (1 + level) / 2)
    return size * np.minimum(own / critical_value(level, state.df), 1) ** 2


def check_deff(deff: Any) -> None:
    if not isinstance(deff, bool | np.bool_) and not (isinstance(deff, str) and deff == "replace"):
        raise InputError(f"deff must be True, False or 'replace', not {deff!r}.")


def design_effects(
    found: Domains, entries: Entries, std_error: Any, deff: bool | str, factor: Floats | float = 1.0
) -> tuple[Floats, str]:
    """Return each variance over that from a simple random sample of as many cases, and a note.

    The estimates are the entries' ratios, times ``factor``.
    """
    ratios, finite = entries.ratios, deff != "replace" and found.on_population_scale
    with np.errstate(divide="ignore", invalid="ignore"):
        simple = ratios.mean_squares() * entries.weight / ratios.denominators * entries.bessel / entries.known
        if finite:
            simple = simple * (1 - entries.known / (entries.weight * found.sample._scale))
        effects = np.where(simple > 0, np.asarray(std_error) ** 2 / (simple * factor**2), np.nan)
    how = "without" if finite else "with"
    return effects, f"Design effects compare with a simple random sample of the same size, {how} replacement."


def summarised(
    found: Domains,
    title: str,
    table: pd.DataFrame,
    statistic: Divisible,
    names: pd.Index,
    notes: Sequence[str] = (),
    slopes: Floats | float = 1.0,
    facts: Mapping[str, str] | None = None,
    **parts: Any,
) -> tuple[Summary, Covariances]:
    """Return what makes a ``SurveyTable``. ``parts`` go to ``Summary``."""
    state, known = found.state, table["std_error"].notna().to_numpy()
    if "shown" not in parts:
        parts["shown"] = without_repeats(table)
    summary = found.rows.summary(
        title,
        table,
        {"Formula": found.formula, **(facts or {})},
        (lambda: (statistic.take(np.flatnonzero(known)), names[known])) if known.any() else None,
        notes=list(filter(None, [*found.notes(), *notes])),
        **parts,
    )
    slopes = np.where(known | state.engine._is_blank, slopes, np.nan)
    return summary, Covariances(state, statistic, names, slopes, len(names) // found.groups.n, found.untied)


def without_repeats(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table for reading: with no ``term`` beside its variable and level, and no empty column."""
    if not {"term", "variable", "level", "n_missing"} <= set(table):
        return table
    empty = ["level"] * (not table["level"].ne("").any()) + ["n_missing"] * (not table["n_missing"].any())
    return table.drop(columns=["term", *empty])


def with_counts(table: pd.DataFrame, **columns: Any) -> pd.DataFrame:
    """Add columns that describe the sample, so that pooling averages them."""
    records = [replace(each, counts=[*each.counts, *columns]) for each in records_in(table)]
    return carrying(table.assign(**columns), *records)

"""Contingency tables of survey data."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, check_size, count, few
from ipcsurv._help import shared_help
from ipcsurv._limits import MAX_CROSSTAB
from ipcsurv._types import Ints
from ipcsurv.exceptions import FormulaError, InputError, VarianceError
from ipcsurv.formula import number_text
from ipcsurv.inference import DegreesOfFreedom, FitState, Inputs, Variance, keyed
from ipcsurv.models.descriptive._domains import Domains, domains
from ipcsurv.models.descriptive._independence import METHODS, independence_test
from ipcsurv.models.descriptive._ratios import Ratios
from ipcsurv.models.descriptive._survey_table import (
    Covariances,
    SurveyTable,
    check_deff,
    design_effects,
    estimates_table,
    lacking_errors,
    summarised,
    with_counts,
)
from ipcsurv.models.descriptive._table_one import TableOne
from ipcsurv.models.descriptive._variables import Entries, SurveyVariable
from ipcsurv.report import Summary, TestResult
from ipcsurv.tables import Labels, Part

_MOST_LEVELS = 100
# The test of a larger table is slow enough to wait until it is asked for.
_TESTED_CELLS = 400


@shared_help
def crosstab(
    formula: str | list[str],
    data: Any = None,
    *,
    within: str | None = None,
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
) -> "Crosstab":
    """Estimate the population's share in each cell of a table, and test whether its variables are related.

    Parameters
    ----------
    formula : str or list of str
        The variables, as in ``"~ race + lost"``. The first gives the rows. A number is taken as a factor.
        Rows in which any of them is missing are left out.
    within : str, optional
        One of the variables. The shares then add up to 1 within each of its levels, and not over the table.
    data, design, dropout, by
        Each domain has a table of its own.
    wave, deff, weights, freq_weights, subset, variance, conf_level, df, context

    Returns
    -------
    Crosstab
        Its ``table`` has a row for each cell, with the count ``n``, the weighted count ``n_weighted``, and
        the share with its interval.

    Examples
    --------
    >>> cells = {"sex": list("FFMM"), "lost": [False, True] * 2, "n": [40, 10, 30, 20]}
    >>> table = crosstab("~ sex + lost", cells, freq_weights="n", within="sex")
    >>> table.table[["sex", "lost", "estimate"]]
      sex   lost  estimate
    0   F  False       0.8
    1   F   True       0.2
    2   M  False       0.6
    3   M   True       0.4
    >>> round(table.test().p_value, 3)
    0.029
    """
    check_deff(deff)
    inputs = Inputs(design, dropout, weights, freq_weights, subset, wave)
    options: dict[str, Any] = {"variance": variance, "conf_level": conf_level, "df": df}
    with domains("crosstab", formula, data, inputs, by, context, **options) as found:
        return _tabulated(found, _complete_factors(found), within, deff)


@dataclass(frozen=True)
class _Cells:
    """The cell of each of the sample's ``rows``, in an array of domains by the levels of ``names``."""

    names: Sequence[str]
    shape: tuple[int, ...]
    rows: Ints
    codes: Ints

    def test(self, state: FitState, method: str, variance: Variance | None) -> TestResult:
        if len(self.names) != 2:
            raise InputError(
                f"A test of independence needs two variables, but the table has {len(self.names)}. "
                "Give any others as by=."
            )
        n_domains, height, width = self.shape
        name = f"test of independence of {' and '.join(self.names)}" + ", in every domain" * (n_domains > 1)
        shape = n_domains, height, width
        return independence_test(name, state, self.rows, self.codes, shape, method, variance)


class Crosstab(SurveyTable):
    """A :class:`SurveyTable` of cells, with a test. It comes from :func:`crosstab`.

    The cells are named as in ``"share[sex=F, lost=TRUE]"``.
    """

    def __init__(self, summary: Summary, covariances: Covariances, cells: _Cells) -> None:
        super().__init__(summary, covariances)
        self._cells = cells

    def test(self, method: str = "F", *, variance: Variance | None = None) -> TestResult:
        """Test that the two variables are independent. With ``by``, that they are so in every domain.

        Parameters
        ----------
        method : {"F", "Chisq", "Wald", "adjWald", "lincom", "saddlepoint"}
            ``"F"`` is Pearson's statistic with Rao and Scott's second-order correction, and ``"Chisq"`` has
            their first-order one. ``"lincom"`` and ``"saddlepoint"`` both refer it to a weighted sum of
            chi-squared variables, by a saddlepoint. The Wald tests compare the counts with their expected
            values, and ``"adjWald"`` allows for few PSUs.
        variance : str or engine, optional
            In place of the table's own.
        """
        check_option("method", method, METHODS)
        return self._cells.test(self._covariances.state, method, variance)


def _complete_factors(found: Domains) -> list[SurveyVariable]:
    """Return the variables as factors, in the rows where all are known, with the levels that occur there."""
    variables, factors = found.variables(), []
    times_known = np.bincount(
        np.concatenate([v.rows for v in variables]), minlength=len(found.sample.weights)
    )
    if not (complete := times_known == len(variables)).any():
        raise InputError(f"No row has all of {few([v.name for v in variables])}. Tabulate them apart.")
    for variable in (variable.within(complete) for variable in variables):
        codes, present = pd.factorize(variable.values, sort=True)
        if variable.levels is not None:
            terms, levels = [variable.terms[k] for k in present], variable.levels.iloc[present]
        elif len(present) <= _MOST_LEVELS:
            terms = [variable.terms[0]._replace(level=number_text(value)) for value in present]
            levels = pd.Series(present.astype(int) if (present % 1 == 0).all() else present)
        else:
            raise FormulaError(
                f"{variable.name} has {len(present):,} different values, too many for a table. Group them "
                f"with cut({variable.name}, ...), or write factor({variable.name}) to have them all."
            )
        factors.append(SurveyVariable(terms, variable.rows, codes, levels=levels))
    return factors


def _tabulated(
    found: Domains, factors: list[SurveyVariable], within: str | None, deff: bool | str
) -> Crosstab:
    groups, state, rows = found.groups, found.state, factors[0].rows
    shape = (groups.n, *(len(factor.terms) for factor in factors))
    check_size("The table", prod(shape), MAX_CROSSTAB, "Merge levels, or take fewer variables.")
    codes = np.ravel_multi_index((groups.codes[rows], *(factor.values for factor in factors)), shape)
    cells = _Cells([factor.name for factor in factors], shape, rows, codes)
    entries, order = _shares(found, cells, _axis(factors, within))

    domain, *places = np.indices(shape).reshape(len(shape), -1)
    levels = {f.name: np.asarray(f.levels, dtype=object)[at] for f, at in zip(factors, places, strict=True)}
    if repeated := [name for name in levels if name in groups.parts]:
        raise InputError(f"{few(repeated)} is both in the formula and in by=. Give it once.")
    labels = groups.keys.take(domain).reset_index(drop=True).assign(**levels).infer_objects()
    statistic: Ratios = entries.ratios.take(order)
    weighted = np.nan_to_num(statistic.estimate) * statistic.denominators * found.sample._scale
    keys = keyed(labels, np.arange(len(order)), n=entries.n[order], n_weighted=weighted)
    inner = [", ".join(f"{t.text}={t.level}" for t in cell) for cell in product(*(f.terms for f in factors))]
    names = found.names(["share"] * len(inner), inner)
    back = np.argsort(order)
    blank, scales = lacking_errors(entries, state, names[back])[order], np.full(len(order), "logit")
    table = estimates_table(state, keys, statistic, scales, blank, entries.known[order])

    whole = f"each level of {within}" if within else "each domain" if groups.parts else "the whole table"
    notes = [f"Percentages of {whole}, with their standard errors."]
    if deff:
        effects, _ = design_effects(found, entries, table["std_error"].to_numpy()[back], deff)
        table = with_counts(table, deff=effects[order])
    lacking = state.count() - int(entries.n.sum())
    notes.append(f"The table leaves out {count(lacking, 'row')} with a missing value." * bool(lacking))
    layout, finding = _layout(found, factors, table, shape), ""
    if len(factors) == 2 and len(order) <= _TESTED_CELLS:
        with suppress(InputError, VarianceError):
            line = cells.test(state, "F", None)._line()
            finding = f"Rao-Scott test of independence{' in every domain' * (groups.n > 1)}: {line}"
    shown = layout.printed(Labels.read(None, state.labels))
    parts = {"layout": layout, "shown": shown, "finding": finding}
    return Crosstab(*summarised(found, "Cross-tabulation", table, statistic, names, notes, **parts), cells)


def _axis(factors: Sequence[SurveyVariable], within: str | None) -> int | None:
    """Return the axis of the variable named, where the domains are axis 0."""
    if within is None:
        return None
    for k, factor in enumerate(factors, 1):
        if within in (factor.name, factor.terms[0].column) and len(factors) > 1:
            return k
    raise InputError(
        f"within must name one of two or more variables in the formula, which has "
        f"{few([factor.name for factor in factors])}, not {within!r}."
    )


def _shares(found: Domains, cells: _Cells, axis: int | None) -> tuple[Entries, Ints]:
    """Take the cells as one factor, with the levels on ``axis`` as further domains.

    Also return the entry of each cell.
    """
    arranged = np.arange(prod(cells.shape)).reshape(cells.shape)
    order = np.argsort(np.moveaxis(arranged, axis or 1, 1).ravel())
    n_domains = cells.shape[0] * (1 if axis is None else cells.shape[axis])
    width, codes = arranged.size // n_domains, np.zeros(len(found.sample.weights), dtype=np.intp)
    codes[cells.rows], level = np.divmod(order[cells.codes], width)
    variable = SurveyVariable([Part("cell", level="")] * width, cells.rows, level)
    return Entries([variable], [codes], n_domains, found.sample), order


def _layout(
    found: Domains, factors: list[SurveyVariable], table: pd.DataFrame, shape: tuple[int, ...]
) -> TableOne:
    """Give the first variable the lines, and the domains and the others the columns."""
    by_column = np.moveaxis(np.arange(len(table)).reshape(shape), 1, -1).ravel()
    whole = table.iloc[by_column].assign(sd=np.nan, n_missing=0)
    others = list(product(*(factor.terms for factor in factors[1:])))
    columns = [[*domain, *levels] for domain in found.parts() or [[]] for levels in others]
    sizes = whole["n"].to_numpy().reshape(len(columns), -1).sum(axis=1)
    return TableOne(whole, factors[0].terms, columns, sizes.tolist(), "se")

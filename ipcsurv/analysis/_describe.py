"""Table 1: the means and shares of a sample's variables, under its design."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ipcsurv._checks import check_option, count
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.analysis._ratios import Ratios
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula._frame import ModelFrame, formula_sides, model_frame
from ipcsurv.formula._grouping import Grouping
from ipcsurv.formula._syntax import name_node
from ipcsurv.models.base._estimator import DegreesOfFreedom, Estimator, Variance
from ipcsurv.models.base._linking import analysis_table, design_persons, with_design_columns
from ipcsurv.models.base._long_tables import keyed
from ipcsurv.report._format import number_column
from ipcsurv.report._summary import Summary
from ipcsurv.variance._contract import Statistic
from ipcsurv.variance._interface import is_weighted


def describe(
    formula: str,
    data: Any = None,
    *,
    design: Any = None,
    dropout: Any = None,
    by: Any = None,
    wave: Any = None,
    spread: str = "sd",
    weights: Any = None,
    freq_weights: Any = None,
    subset: Any = None,
    variance: Variance = "auto",
    conf_level: float = 0.95,
    df: DegreesOfFreedom = None,
    context: Mapping[str, Any] | None = None,
) -> Summary:
    """Describe a sample: the mean of each number, and the share of each level of a factor.

    Each variable uses the rows in which it is known, and the others are counted as missing.

    Parameters
    ----------
    formula : str
        The variables, as in ``"~ age + factor(race)"``.
    data : DataFrame, optional
        One row a person. By default, the design's own table.
    design, dropout, weights, freq_weights, subset
        As in :meth:`KaplanMeier.fit`.
    by : str or list of str, optional
        Columns, or a formula such as ``"~ I(age > 50)"``, whose groups each get a column.
    wave : optional
        With ``dropout``, describe those seen at this wave, under its weights. Otherwise the rows need the
        dropout model's wave column.
    spread : {"sd", "se"}
        Print standard deviations and counts, or the standard errors of the means and shares.
    variance, conf_level, df, context
        As in :class:`KaplanMeier`.

    Returns
    -------
    Summary
        Its ``table`` has a row for each group and ``term``, under R's names, with the ``variable`` and its
        ``level``, the unweighted counts ``n`` and ``n_missing``, ``sd``, and the estimate with its interval.
        The interval of a share is on the logit scale.

    Examples
    --------
    >>> people = {"age": [20, 30, 40, 50], "sex": ["F", "M", "M", "F"], "w": [3, 1, 1, 1]}
    >>> describe("~ age + sex", people, weights="w").table[["term", "n", "estimate"]].round(2)
       term  n  estimate
    0   age  4     30.00
    1  sexF  2      0.67
    2  sexM  2      0.33
    """
    check_option("spread", spread, ("sd", "se"))
    table = analysis_table(data, None, design)
    if design is not None:
        table, _ = with_design_columns(table, design, design_persons(table, design), formula, None, context)
    if wave is not None and dropout is None:
        raise InputError("wave= chooses among the dropout weights, so it needs dropout=. Or use subset=.")
    if wave is not None:
        if dropout.wave in table:
            raise InputError(
                f"The data has the column {dropout.wave!r}, which gives each row's wave. Leave wave= out, "
                f"and choose the rows with subset='{dropout.wave} == {wave!r}'."
            )
        table = table.assign(**{dropout.wave: wave})
    elif dropout is not None and getattr(dropout, "wave", None) not in table:
        raise InputError("Dropout weights differ by wave. Say which wave to describe, as in wave=6.")
    groups = _grouping_formula(by, table)
    model = Description(groups, formula, table, variance, conf_level, df, context)
    inputs = {"design": design, "dropout": dropout, "weights": weights, "freq_weights": freq_weights}
    return model.fit(table, subset=subset, **inputs).summary(spread)


def _grouping_formula(by: Any, table: pd.DataFrame) -> str:
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    return "~ " + (
        " + ".join(name_node(str(n)).text if n in table else str(n).lstrip("~ ") for n in names) or "1"
    )


@dataclass(frozen=True)
class _Variable:
    """A number, or a factor with ``levels`` and their codes as ``values``, in the rows where it is known."""

    name: str
    rows: Ints
    values: np.ndarray
    levels: list[str] | None

    def terms(self) -> pd.DataFrame:
        levels = self.levels or [""]
        return pd.DataFrame(
            {"term": [self.name + level for level in levels], "variable": self.name, "level": levels}
        )

    def columns(self, n_rows: int) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return each term's value in each row, and whether it is known there."""
        known = sparse.csr_array((np.ones(len(self.rows)), (self.rows, 0 * self.rows)), shape=(n_rows, 1))
        if self.levels is None:
            return sparse.csr_array((self.values, (self.rows, 0 * self.rows)), shape=(n_rows, 1)), known
        shape = (n_rows, len(self.levels))
        chosen = sparse.csr_array((np.ones(len(self.rows)), (self.rows, self.values)), shape=shape)
        return chosen, sparse.hstack([known] * len(self.levels))


def _read_variables(
    formula: str, table: pd.DataFrame, used: Ints, skip: Any, context: Any
) -> list[_Variable]:
    left, terms = formula_sides(formula, table, skip)
    if left is not None or not terms.terms or any(len(term) > 1 for term in terms.terms):
        raise FormulaError(
            f"describe() takes a list of variables such as '~ age + sex', not {formula!r}. "
            "Give groups as by=, or cross two factors with interaction(a, b)."
        )
    keep, found = np.bincount(used, minlength=len(table)) > 0, []
    for node in (terms.variables[i] for i in terms.used()):
        frame = model_frame(f"~ {node.text}", table, context=context, keep=keep)
        column, rows = next(iter(frame.columns.values()), None), np.searchsorted(used, frame.rows)
        if isinstance(column, Grouping):
            found.append(
                _Variable(node.label, rows, column.codes, [", ".join(v) for v in column.level_labels()])
            )
        elif column is not None and column.ndim == 1:
            found.append(_Variable(node.label, rows, column, None))
        else:
            raise FormulaError(
                f"{node.text} is not one number or level for each row. Name its variable alone."
            )
    return found


def _by_group(matrix: sparse.csr_array, groups: Grouping) -> sparse.csr_array:
    """Give each group its own copy of the columns, and end with a copy for everyone if there are groups."""
    if not groups.parts:
        return matrix
    entries, (n, width) = matrix.tocoo(), matrix.shape
    places = entries.row, groups.codes[entries.row] * width + entries.col
    own = sparse.csr_array((entries.data, places), shape=(n, groups.n * width))
    return sparse.csr_array(sparse.hstack([own, matrix]))


class Description(Estimator):
    """Gives the means the rows, weights and engines of any other fit. Its formula names the groups."""

    _title = "Description of the sample"

    def __init__(
        self, formula: str, variables: str, data: Any, variance: Any, conf_level: float, df: Any, context: Any
    ) -> None:
        super().__init__(formula, variance=variance, conf_level=conf_level, df=df, context=context)
        self.variables, self.data = variables, data

    def _fit(self, frame: ModelFrame) -> None:
        sample, groups, n = self._sample, frame.groups(), len(frame.rows)
        if len(np.unique(sample.persons * groups.n + groups.codes)) < n:
            people = len(np.unique(sample.persons))
            warn(
                f"The {count(n, 'row')} belong to {count(people, 'person', 'people')}, so someone with "
                "more rows counts for more. To describe people, give a table with one row for each."
            )
        variables = _read_variables(self.variables, self.data, frame.rows, groups.parts, self.context)
        top, bottom = (
            _by_group(sparse.csr_array(sparse.hstack(parts)), groups)
            for parts in zip(*(variable.columns(n) for variable in variables), strict=True)
        )
        self._means = means = Ratios(top, bottom, sample.weights, counts=False)

        counts = np.ones(n) if sample.freq_weights is None else sample.freq_weights
        sizes = np.r_[np.bincount(groups.codes, counts), [counts.sum()] * bool(groups.parts)].astype(int)
        terms = pd.concat([variable.terms() for variable in variables] * len(sizes), ignore_index=True)
        block, known = np.repeat(np.arange(len(sizes)), len(terms) // len(sizes)), bottom.T @ counts
        is_share = np.tile(
            np.concatenate([[v.levels is not None] * len(v.terms()) for v in variables]), len(sizes)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            sd = np.sqrt(means.mean_squares() * known / (known - 1))
        terms["n"] = np.where(is_share, top.T @ counts, known).astype(int)
        terms["n_missing"], terms["sd"] = sizes[block] - known.astype(int), np.where(is_share, np.nan, sd)
        errors = self._uncertainty(means, terms, None)
        linear, logit = (self._table(terms, means.estimate, errors, scale) for scale in ("linear", "logit"))
        self._whole = linear.mask(np.broadcast_to(is_share[:, None], linear.shape), logit)
        self._groups, self._sizes, self._is_share = groups, sizes, is_share

    def _headline(self) -> tuple[Statistic, pd.Index]:
        labels = [*(f" in {label}" for label in self._groups.labels if self._groups.parts), ""]
        return self._means, pd.Index(self._whole["term"] + np.repeat(labels, len(self._whole) // len(labels)))

    def _describe_rows(self) -> str:
        return count(self.n_, "row" if self._sample.freq_weights is None else "case")

    def summary(self, spread: str) -> Summary:
        groups, width = self._groups, len(self._whole) // len(self._sizes)
        own = self._whole.iloc[: groups.n * width]
        table = keyed(groups.keys, np.repeat(np.arange(groups.n), width), **own)
        headings = [*groups.labels * bool(groups.parts), "All"]
        shown = _laid_out(
            self._whole, self._is_share[:width], dict(zip(headings, self._sizes, strict=True)), spread
        )
        note = "Mean (SD) or count (%)." if spread == "sd" else "Mean or percentage, with its standard error."
        note += " Counts are unweighted, and the other figures weighted." * is_weighted(self._sample)
        facts = {"Formula": self.variables}
        if spread == "se":
            return self._summary(table, facts, shown=shown, notes=[note])
        # No standard error is printed, so neither is how they were made.
        facts = self._describe_data(facts)
        return Summary(self._title, table, facts=facts, shown=shown, notes=[note], warnings=self.warnings_)


def _laid_out(table: pd.DataFrame, is_share: np.ndarray, sizes: dict[str, int], spread: str) -> pd.DataFrame:
    """Write a line for each term and a column for each group."""
    lines, width = [("n", [f"{size:,}" for size in sizes.values()])], len(is_share)
    for j, share in enumerate(is_share):
        term = table.iloc[j::width]
        name, estimate = term["variable"].iloc[0], term["estimate"].to_numpy()
        if not share:
            cells = _pairs(estimate, term["sd" if spread == "sd" else "std_error"].to_numpy())
        elif spread == "sd":
            cells = [f"{n:,} ({100 * p:.1f}%)" for n, p in zip(term["n"], estimate, strict=True)]
        else:
            cells = [
                f"{100 * p:.1f}% ({100 * e:.1f})" for p, e in zip(estimate, term["std_error"], strict=True)
            ]
        cells = ["NA" if np.isnan(value) else cell for value, cell in zip(estimate, cells, strict=True)]
        lines.append((f"{name}: {term['level'].iloc[0]}" if share else name, cells))
        if term["n_missing"].any() and (j + 1 == width or table["variable"].iloc[j + 1] != name):
            lines.append((f"{name}: (missing)", [f"{n:,}" for n in term["n_missing"]]))
    return pd.DataFrame([cells for _, cells in lines], [name for name, _ in lines], list(sizes))


def _pairs(first: Floats, second: Floats) -> list[str]:
    texts = zip(number_column(first.tolist(), 3), number_column(second.tolist(), 3), strict=True)
    return [f"{a} ({b})" for a, b in texts]

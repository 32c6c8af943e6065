"""Predictive margins: a model's predictions, averaged over the sample with one column set to each value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ipcsurv._checks import check_option, check_size, suggest
from ipcsurv._limits import MAX_STANDARDIZED
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula import NewData, expression_names
from ipcsurv.inference import Coefficients, FitState, Variance, for_average, keyed, subset_mask
from ipcsurv.numerics import Dense, Influence, Squares, divide, sum_by
from ipcsurv.regression._predictors import Change, Predictors
from ipcsurv.regression._regression_state import Covariates
from ipcsurv.regression._settings import Setting, columns_by_term
from ipcsurv.report import carrying
from ipcsurv.tables import column
from ipcsurv.variance import Statistic

#: Turns rows by linear predictors into rows by means, and their derivatives: rows by means by predictors.
InverseLink = Callable[[Floats], tuple[Floats, Floats]]


@dataclass(frozen=True)
class Average:
    """The units of an average in each of some groups.

    ``weights`` are those of the fit's rows, and of any after them that serve the average alone, which happens
    under stabilised weights. ``places`` finds the units among them, and each counts ``sizes`` times.
    """

    weights: Floats
    places: Ints
    sizes: Floats
    groups: Ints
    n_groups: int

    def shares(self, weights: Floats) -> sparse.csr_array:
        """Return groups by units: each unit's share of its group under these weights."""
        own: Floats = weights[self.places] * self.sizes
        own = divide(own, np.bincount(self.groups, own, self.n_groups)[self.groups])
        return sparse.csr_array((own, (self.groups, np.arange(len(own)))), (self.n_groups, len(own)))

    def influence(self, values: Floats) -> Floats:
        """Return each row's influence on its own group's averages of ``values``, units by columns."""
        shares, whole = self.shares(self.weights), np.zeros((len(self.weights), values.shape[1]))
        whole[self.places] = shares.sum(axis=0)[:, None] * (values - (shares @ values)[self.groups])
        return whole

    def as_counts(self) -> list[Squares]:
        """Return the variance of the averaging if rows were independent and weights were counts."""
        counts = self.weights.copy()
        counts[self.places] *= self.sizes
        return [Squares(np.arange(len(counts)), divide(1.0, counts))]

    def through_fit(self, coefficients: Coefficients, slopes: Floats) -> tuple[Floats, Floats]:
        """Return ``Coefficients.influence_on``, with zeros for the rows that serve the average alone."""
        left, right = coefficients.influence_on(slopes)
        extra = len(self.weights) - left.shape[0]
        return np.pad(left, ((0, extra), (0, 0))) if extra else left, right


@dataclass(frozen=True)
class Margins:
    """What to set and whom to average over.

    ``levels`` has any reference first, and is ``[None]`` if nothing is set. ``rows`` are the positions of
    the units among the rows fitted. ``state`` is the fit's, with the sample that ``average`` needs.
    """

    state: FitState
    covariates: Covariates
    setting: Setting | None
    levels: list[Any]
    contrast: str | None
    rows: Ints
    average: Average
    group_keys: pd.DataFrame

    @classmethod
    def of(
        cls,
        state: FitState,
        covariates: Covariates,
        variable: Any,
        contrast: str | None,
        *,
        at: Any,
        reference: Any,
        by: Any,
        subset: Any,
        rows: Ints | None = None,
        sizes: Floats | None = None,
    ) -> "Margins":
        """Read the arguments of ``standardize``. The units are ``rows``, by default all of the fit's."""
        check_option("contrast", contrast, (None, "difference", "ratio"))
        if reference is not None and contrast is None:
            raise InputError("reference is for a comparison. Add contrast='difference' or 'ratio'.")
        if variable is None and (at is not None or contrast is not None):
            raise InputError("at= and contrast= are about one column. Name it, as in standardize('sex').")
        data, setting, levels = covariates.data, None, [None]
        rows = np.arange(len(data)) if rows is None else rows
        sample, places = for_average(state.sample, rows)
        sizes = np.ones(len(rows)) if sizes is None else sizes[rows]
        if variable is not None:
            weights = sum_by(rows, sample.weights[places] * sizes, len(data))
            setting = Setting.of(variable, data, weights, covariates.spec)
            levels = _levels(setting, data, at, reference, contrast)
        kept = (
            np.arange(len(rows))
            if subset is None
            else np.flatnonzero(_chosen(state, covariates, subset)[rows])
        )
        if not len(kept):
            raise InputError("subset= leaves none of the rows fitted to average over. Widen it.")
        groups, keys = _groups(state, covariates, by, rows[kept])
        if setting is not None:
            keys = keys.rename(columns={setting.name: f"{setting.name}_group"})
        kept, groups = kept[groups >= 0], groups[groups >= 0]
        average = Average(sample.weights, places[kept], sizes[kept], groups, len(keys))
        return cls(
            replace(state, sample=sample), covariates, setting, levels, contrast, rows[kept], average, keys
        )

    def coded(self, width: int) -> tuple[NewData, list[Change]]:
        """Code the rows under the first setting, and say how each setting changes them.

        ``width`` is how many numbers are kept for each row.
        """
        n, spec, own = len(self.rows), self.covariates.spec, self.setting
        check_size(
            "The covariates to average over", n * width, MAX_STANDARDIZED, "Choose fewer rows with subset=."
        )
        data = self.covariates.data.take(self.rows).reset_index(drop=True)
        first = self._set(data, self.levels[0])
        same = Change(
            np.zeros(n, np.intp), np.zeros(0, np.intp), np.zeros((1, 0)), first.strata, first.offset
        )
        if own is None:
            return first, [same]
        # A change is alike in rows that agree in the columns with which the variable shares a term.
        nodes = [spec.terms.variables[i] for i in spec.terms.special("strata", "offset")]
        baseline = [name for node in nodes for name in node.names()]
        terms = [*columns_by_term(spec), baseline]
        partners = {name for names in terms if own.name in names for name in names} - {own.name}
        kinds, changes, cells = same.kinds, [same], 0
        if shared := [name for name in data if name in partners]:
            kinds = data.groupby(shared, observed=True, dropna=False, sort=False).ngroup().to_numpy(np.intp)
        typical = np.zeros(kinds.max() + 1, np.intp)
        typical[kinds] = np.arange(n)
        data, before = data.take(typical).reset_index(drop=True), first.matrix[typical]
        for level in self.levels[1:]:
            new = self._set(data, level)
            columns = np.flatnonzero((new.matrix != before).any(axis=0))
            rest: list[Any] = [first.strata, first.offset]
            if own.name in baseline:
                rest = [None if part is None else part[kinds] for part in (new.strata, new.offset)]
            changes.append(Change(kinds, columns, new.matrix[:, columns] - before[:, columns], *rest))
            cells += changes[-1].values.size + 2 * n * (own.name in baseline)
            check_size(
                "The covariates that at= changes", cells, MAX_STANDARDIZED, "Give fewer values in at=."
            )
        return first, changes

    def _set(self, data: pd.DataFrame, level: Any) -> NewData:
        if (own := self.setting) is None:
            return self.covariates.spec.transform(data)
        values = own.column([level]).repeat(len(data)).reset_index(drop=True)
        new = self.covariates.spec.transform(data.assign(**{own.name: values}))
        if not new.complete.all():
            raise InputError(
                f"The formula gives a missing value when {own.name!r} is {level!r}. Choose values that "
                "its terms, such as log() or cut(), can take."
            )
        return new

    def keys(self, **inner: Any) -> pd.DataFrame:
        """Return the table's keys: by setting, then by group, then by the values of one ``inner`` column."""
        width = len(next(iter(inner.values()), [None]))
        shown, n_groups = self.levels[self.contrast is not None :], self.average.n_groups
        outer = self.group_keys.take(np.tile(np.arange(n_groups), len(shown))).reset_index(drop=True)
        columns = {name: np.tile(values, len(outer)) for name, values in inner.items()}
        if self.setting is not None:
            values = self.setting.column(shown).repeat(n_groups).reset_index(drop=True)
            outer.insert(0, self.setting.name, values)
            if self.contrast is not None:
                columns = {"reference": self.setting.column(self.levels[:1] * len(outer) * width), **columns}
        return keyed(outer, np.repeat(np.arange(len(outer)), width), **columns)

    def table(
        self,
        statistic: Statistic,
        keys: pd.DataFrame,
        scale: str,
        variance: Variance | None,
        trend: int = 0,
        **options: Any,
    ) -> pd.DataFrame:
        """Return the averages with intervals on ``scale``, or their contrasts with p-values."""
        state, estimate = self.state, statistic.estimate
        errors = state.uncertainty(statistic, keys, variance, **options)
        if self.contrast is None:
            return state.table(keys, estimate, errors, scale, trend)
        # A ratio is tested on the scale of its interval, where its error is relative to the ratio.
        with np.errstate(divide="ignore", invalid="ignore"):
            p_values = errors.p_values(estimate * (np.log(estimate) if self.contrast == "ratio" else 1.0))
            table = state.table(keys, estimate, errors, "positive" if self.contrast == "ratio" else "linear")
        return carrying(table.assign(p_value=p_values), table)


def _levels(own: Setting, data: pd.DataFrame, at: Any, reference: Any, contrast: str | None) -> list[Any]:
    """Return the values to set, with any reference first."""
    levels = own.few_values() if at is None else list(dict.fromkeys(own.checked("at", at)))
    if contrast is None:
        return levels
    if reference is not None:
        reference = own.one("reference", reference)
    else:
        reference = own.baseline_level(data) if own.is_categorical and at is None else levels[0]
    if not (others := [level for level in levels if level != reference]):
        raise InputError(f"A contrast needs two values of {own.name!r}. Give another in at= or reference=.")
    return [reference, *others]


def _named(role: str, names: Sequence[str], state: FitState, covariates: Covariates) -> dict[str, pd.Series]:
    """Find columns in the formula, the fit's data or its design. Return their values in the rows fitted."""
    kept, design, found = covariates.columns, state.sample.design, {}
    wanted = any(name not in kept for name in names)
    table = state.given.read() if wanted else None
    people = pd.DataFrame() if design is None else design._roster.data
    remedy = f"Or pass {role}= one value for each row of the fit's data."
    for name in names:
        if name in kept:
            values = kept[name].take(covariates.rows)
        elif table is not None and name in table:
            if not _is_unchanged(table, state, kept):
                raise InputError(
                    f"{role} names {name!r}, but the fit's data has been sorted or changed since the fit, so "
                    f"its rows may not be those fitted. Fit again. {remedy}"
                )
            values = table[name].take(covariates.rows)
        elif name in people and name not in state.given.columns:
            values = people[name].take(state.sample.persons)
        elif name in state.given.columns:
            raise InputError(
                f"{role} names {name!r}, but the fit no longer has that column. A pickle keeps only the "
                "formula's columns, and a wide table lasts only while a variable holds it. Keep the table in "
                f"a variable and fit again. {remedy}"
            )
        else:
            known = [*kept, *map(str, state.given.columns), *map(str, people.columns)]
            raise InputError(
                f"{role} names {name!r}, which is not a column of the fit's data"
                f"{' or design' * (design is not None)}.{suggest(name, known)}"
            )
        found[name] = values.reset_index(drop=True)
    return found


def _is_unchanged(table: pd.DataFrame, state: FitState, kept: dict[str, pd.Series]) -> bool:
    if not table.index.equals(state.index):
        return False
    pairs = ((values, table[name]) for name, values in kept.items() if name in table)
    return all(old.reset_index(drop=True).equals(new.reset_index(drop=True)) for old, new in pairs)


def _chosen(state: FitState, covariates: Covariates, subset: Any) -> Bools:
    """Mark the rows fitted that are in ``subset``."""
    context = state.options.context
    if not isinstance(subset, str):
        return subset_mask(pd.DataFrame(index=state.index), subset, context)[covariates.rows]
    design = state.sample.design
    columns = {*covariates.taken, *state.given.columns, *(() if design is None else design._roster.data)}
    constants = {"T", "F", "pi", *(context or ())} - columns
    names = [name for name in expression_names(subset) if name not in constants]
    table = pd.DataFrame(_named("subset", names, state, covariates), pd.RangeIndex(len(covariates.rows)))
    return subset_mask(table, subset, context)


def _groups(state: FitState, covariates: Covariates, by: Any, rows: Ints) -> tuple[Ints, pd.DataFrame]:
    """Return the group of each of ``rows``, which is -1 if it is unknown, and the groups' keys."""
    if by is None or (isinstance(by, list | tuple) and not by):
        return np.zeros(len(rows), dtype=np.intp), pd.DataFrame(index=range(1))
    if isinstance(by, pd.DataFrame):
        by = [by[name] for name in by]
    several = isinstance(by, list | tuple) and (len(by) != len(state.index) or np.ndim(by[0]) > 0)
    columns: dict[str, pd.Series] = {}
    for each in by if several else [by]:
        if isinstance(each, str):
            name, values = each, _named("by", [each], state, covariates)[each]
        else:
            values = column(pd.DataFrame(index=state.index), each, "by").take(covariates.rows)
            name = str(getattr(each, "name", None) or f"group{len(columns) or ''}")
        columns[name] = values.take(rows).reset_index(drop=True)
    table = pd.DataFrame(columns)
    codes = table.groupby(list(table), observed=True).ngroup().fillna(-1).to_numpy(np.intp)
    if (codes < 0).all():
        raise InputError("by= is missing in every row to average over. Give a column that has values.")
    if unknown := int((codes < 0).sum()):
        warn(f"by= is missing in {unknown:,} of the rows to average over, so they are in no group.")
    found, first = np.unique(codes, return_index=True)
    return codes, table.take(first[found >= 0]).reset_index(drop=True)


def compared(means: Floats, contrast: str | None) -> Floats:
    """Return settings by quantities as one vector, or with ``contrast`` the others against the first."""
    if contrast == "ratio":
        return (means[1:] / np.where(means[0] > 0, means[0], np.nan)).ravel()
    return (means if contrast is None else means[1:] - means[0]).ravel()


def comparison_slopes(means: Floats, contrast: str | None) -> sparse.csc_array:
    """Return the derivative of each entry of ``compared``, a column, in each of the means."""
    size, width = means.size, means.shape[1]
    if contrast is None:
        return sparse.csc_array(sparse.identity(size))
    own, base = np.ones(size - width), -np.ones(size - width)
    if contrast == "ratio":
        own = 1 / np.tile(np.where(means[0] > 0, means[0], np.inf), len(means) - 1)
        base = -own * np.nan_to_num(compared(means, contrast))
    columns = np.arange(size - width)
    where = np.concatenate([columns + width, columns % width]), np.tile(columns, 2)
    return sparse.csc_array((np.concatenate([own, base]), where), (size, size - width))


class AverageMeans(Statistic):
    """The margins of a mean, by setting, group and category (Graubard and Korn 1999).

    ``known`` marks the settings by groups that can be estimated.
    """

    def __init__(
        self,
        coefficients: Coefficients,
        inverse_link: InverseLink,
        settings: Sequence[Predictors],
        margins: Margins,
        known: Bools,
    ) -> None:
        self._coefficients, self._inverse_link, self._settings = coefficients, inverse_link, settings
        self._average, self._contrast, self._known = margins.average, margins.contrast, known
        self.means = self._means(coefficients.estimate, margins.average.weights)
        self.estimate = compared(self.means, margins.contrast)

    def _means(self, coefficients: Floats, weights: Floats) -> Floats:
        shares = self._average.shares(weights)
        means = np.array([shares @ self._inverse_link(each.at(coefficients))[0] for each in self._settings])
        means[~self._known | (shares.sum(axis=1) == 0)] = np.nan
        return means.reshape(len(means), -1)

    def reestimate(self, weights: Floats) -> Floats:
        refitted = self._coefficients.reestimate(weights[: len(self._coefficients.weights)])
        return np.array(
            [compared(self._means(at, weights[:, b]), self._contrast) for b, at in enumerate(refitted)]
        )

    @cached_property
    def _errors(self) -> tuple[Floats, Dense]:
        """The slopes in the working parameters, and each row's influence through the averaging alone."""
        fit, average, k = self._coefficients, self._average, len(self.estimate)
        remedy = "Give fewer values in at=, or fewer groups in by=."
        check_size("The rows by margins", len(average.weights) * k, MAX_STANDARDIZED, remedy)
        shares, width = average.shares(average.weights), self.means.shape[1]
        mixing = comparison_slopes(self.means, self._contrast).tocsr()
        slopes, values = np.zeros((k, len(fit.estimate))), np.zeros((len(average.places), k))
        for s, setting in enumerate(self._settings):
            means, derivatives = self._inverse_link(setting.at(fit.estimate))
            part = mixing[s * width : (s + 1) * width]
            slopes += part.T @ setting.slopes(shares, derivatives).reshape(width, -1)
            for j, mean in enumerate(means.T):
                values += mean[:, None] * part[j :: means.shape[1]].toarray()[average.groups]
        return slopes @ fit.transform, Dense(average.influence(values))

    def _influence(self) -> Influence:
        slopes, own = self._errors
        return own.plus(*self._average.through_fit(self._coefficients, slopes))

    def _model_covariance(self) -> Floats:
        # Under the model the two errors are uncorrelated, since the fit is conditional on the covariates.
        slopes, own = self._errors
        return slopes @ self._coefficients.working_covariance @ slopes.T + own.covariance(
            self._average.as_counts()
        )

"""Predictive margins: a model's predictions, averaged over the sample with one column set to each value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ipcsurv._checks import check_option, check_size, few, suggest
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula import NewData, expression_names
from ipcsurv.inference import Coefficients, FitState, Variance, for_average, keyed, subset_mask
from ipcsurv.numerics import Dense, Influence, Squares, divide, sum_by
from ipcsurv.regression._regression_state import Covariates
from ipcsurv.regression._settings import Setting
from ipcsurv.report import carrying
from ipcsurv.tables import column
from ipcsurv.variance import Statistic

_MAX_CELLS = 100_000_000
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

    def coded(self, width: int) -> list[NewData]:
        """Code the rows under each setting. ``width`` is how many numbers are kept for each row."""
        remedy = "Give fewer values in at=, or merge the levels of a factor that has many."
        check_size(
            "The covariates to average over", len(self.levels) * len(self.rows) * width, _MAX_CELLS, remedy
        )
        data, spec, own = (
            self.covariates.data.take(self.rows).reset_index(drop=True),
            self.covariates.spec,
            self.setting,
        )
        if own is None:
            return [spec.transform(data)]
        coded = []
        for level in self.levels:
            values = own.column([level]).repeat(len(data)).reset_index(drop=True)
            coded.append(spec.transform(data.assign(**{own.name: values})))
            if not coded[-1].complete.all():
                raise InputError(
                    f"The formula gives a missing value when {own.name!r} is {level!r}. Choose values that "
                    "its terms, such as log() or cut(), can take."
                )
        return coded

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


def _require_kept(role: str, names: Sequence[str], covariates: Covariates, example: str) -> None:
    for name in names:
        if name not in covariates.columns:
            raise InputError(
                f"{role} names {name!r}, but the fit keeps only the formula's columns, "
                f"{few(covariates.columns)}.{suggest(name, covariates.columns)} For another, pass its "
                f"values in the fit's data, as in {role}={example.format(repr(name))}."
            )


def _chosen(state: FitState, covariates: Covariates, subset: Any) -> Bools:
    """Mark the rows fitted that are in ``subset``."""
    context = state.options.context
    if isinstance(subset, str):
        names = [name for name in expression_names(subset) if name not in ("T", "F", "pi", *(context or ()))]
        _require_kept("subset", names, covariates, "data[{}] == 1")
        return subset_mask(covariates.table, subset, context)[covariates.rows]
    return subset_mask(pd.DataFrame(index=state.index), subset, context)[covariates.rows]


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
            _require_kept("by", [each], covariates, "data[{}]")
            name, values = each, covariates.columns[each]
        else:
            values = column(pd.DataFrame(index=state.index), each, "by")
            name = str(getattr(each, "name", None) or f"group{len(columns) or ''}")
        columns[name] = values.take(covariates.rows[rows]).reset_index(drop=True)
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


@dataclass(frozen=True)
class Predictors:
    """Some rows' linear predictors.

    With one predictor, ``matrix`` has a column for each estimable coefficient. With several, it has the
    columns that they share, and ``loadings``, predictors by columns by coefficients, gives each its
    multiples of them.
    """

    matrix: Floats
    offset: Floats | float
    loadings: Floats | None = None

    def at(self, coefficients: Floats) -> Floats:
        own = coefficients[None] if self.loadings is None else self.loadings @ coefficients
        return (own @ self.matrix.T + self.offset).T

    def slopes(self, mixture: sparse.csr_array, derivatives: Floats) -> Floats:
        """Return mixtures by means by coefficients, given the inverse link's ``derivatives``."""
        if self.loadings is None:
            return (mixture @ (derivatives[:, 0] * self.matrix))[:, None]
        by_mean = [
            sum(mixture @ (own[:, [m]] * self.matrix) @ each for m, each in enumerate(self.loadings))
            for own in derivatives.transpose(1, 0, 2)
        ]
        return np.stack(by_mean, axis=1)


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
        check_size("The rows by margins", len(average.weights) * k, _MAX_CELLS, remedy)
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

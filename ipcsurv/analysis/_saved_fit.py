"""A fit without its data, as ``save`` writes it and ``load`` returns it."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, check_points
from ipcsurv._pickling import versioned
from ipcsurv._warn import keeping_warnings
from ipcsurv.analysis._fit_record import Estimates, FitRecord
from ipcsurv.exceptions import InputError
from ipcsurv.inference import Estimator
from ipcsurv.numerics import Uncertainty, rows_by
from ipcsurv.regression import Regression
from ipcsurv.report import (
    Result,
    Summary,
    TestResult,
    carrying,
    check_ratios,
    labelled,
    plot_effects,
    plot_table,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The reports that are an estimator's curves, with the names of their axes. The first that it has is its own.
_CURVES = {
    "incidence": "Cumulative incidence",
    "occupancy": "Share in the state",
    "cdf": "Share ended",
    "density": "Density",
    "survival": "Survival",
}


class NeedsData(InputError, AttributeError):
    """A saved result was asked for something that only the data can give."""


@versioned
class SavedFit:
    """A fit that was read from a file. It comes from :func:`load`; the constructor is private.

    It has no data, so it refuses predictions, residuals and other engines by name. Besides the methods
    here, a regression has ``anova()``, ``aic()`` and ``concordance()`` if the fit had. A curve has its own
    report, such as ``survival()``, and a dropout model has ``retention()`` and ``weight_summary()``.

    Attributes
    ----------
    table : pandas.DataFrame
        A curve at each of its times, and for any other fit the table of its summary.
    coef_, se_, n_, warnings_
        As in the fit, with its other attributes that are single numbers.
    """

    def __init__(
        self,
        record: FitRecord | None,
        summary: Summary,
        attributes: Mapping[str, Any],
        reports: Mapping[str, Any],
        edges: Mapping[str, pd.DataFrame],
    ) -> None:
        # A dropout model has no record. ``edges`` has each step function at both its ends.
        self._record, self._summary, self._reports, self._edges = record, summary, reports, edges
        self._attributes, self._labels = attributes, summary._page.labels
        self._curve = next((name for name in _CURVES if name in reports), None)
        self.table = (summary.table if self._curve is None else reports[self._curve]).copy()
        self.warnings_ = list(summary.warnings)
        vars(self).update(attributes)
        if record is not None and (found := record.coefficients) is not None:
            self.coef_ = found.table["estimate"].rename("coef")
            self.se_ = found.table["std_error"].rename("se")
            self.cov_ = found.covariance.copy()

    def __repr__(self) -> str:
        return repr(self._summary)

    def _repr_html_(self) -> str:
        return self._summary.to_html()

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._reports:
            raise _needs_data(name)
        return partial(self._report, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._reports]

    def _report(self, name: str, times: Any = None, **options: Any) -> Any:
        _refuse(name, options)
        stored = self._reports[name]
        if times is None:
            return stored.copy() if isinstance(stored, pd.DataFrame) else stored
        if name not in self._edges:
            raise _needs_data(f"{name}() with an argument")
        return _read_steps(self._with_edges(name), check_points("times", times))

    def _with_edges(self, name: str) -> pd.DataFrame:
        parts = [self._edges[name], self._reports[name]] if name in self._edges else [self._reports[name]]
        table = pd.concat([part for part in parts if len(part)], ignore_index=True)
        return carrying(table, *parts)

    def _coefficients(self, name: str, options: Mapping[str, Any]) -> Estimates:
        _refuse(name, options)
        if self._record is None or self._record.coefficients is None:
            raise _needs_data(f"{name}()")
        return self._record.coefficients

    def summary(self, times: Any = None, **options: Any) -> Summary:
        """Return the fit's summary, which prints and exports as it did."""
        _refuse("summary", options | {"times": times})
        return self._summary

    def vcov(self, variance: Any = None) -> pd.DataFrame:
        """Return the coefficients' covariance matrix."""
        return self._coefficients("vcov", {"variance": variance}).covariance.copy()

    def conf_int(
        self, level: float | None = None, *, exponentiate: bool = False, **options: Any
    ) -> pd.DataFrame:
        """Return each coefficient's limits, as :meth:`CoxPH.conf_int` does."""
        found = self._coefficients("conf_int", options)
        check_ratios(exponentiate, found.effects.ratio)
        table, ends = found.table, found.table[["conf_low", "conf_high"]].copy()
        if level is not None:
            df = np.broadcast_to(table.get("df", found.df), len(table))
            errors = Uncertainty(table["std_error"].to_numpy(), df, check_number("level", level, 0, 1))
            margin = np.where(found.unbounded, np.nan, errors.critical * errors.std_error)
            ends = ends.assign(conf_low=table["estimate"] - margin, conf_high=table["estimate"] + margin)
        with np.errstate(over="ignore"):
            return np.exp(ends) if exponentiate else ends

    def contrast(self, contrasts: Any, *, exponentiate: bool = False, **options: Any) -> pd.DataFrame:
        """Estimate sums and differences of the coefficients, as :meth:`CoxPH.contrast` does."""
        return self._coefficients("contrast", options).contrast(contrasts, exponentiate)

    def wald_test(self, hypothesis: Any, **options: Any) -> TestResult:
        """Test linear constraints on the coefficients, as :meth:`CoxPH.wald_test` does."""
        found = self._coefficients("wald_test", options)
        return found.wald_test(hypothesis, record_of(self).engine)

    @labelled
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        label: str | None = None,
        conf_int: bool = True,
        reference_rows: bool | None = None,
        **options: Any,
    ) -> "Axes":
        """Draw a regression's forest plot, or a curve with its band, and return the axes."""
        _refuse("plot", {name: value for name, value in options.items() if value is not False})
        if self._curve is None:
            return plot_effects(self._coefficients("plot", {}).effects, ax, label, reference_rows)
        table, steps = self._with_edges(self._curve), "density" not in self._reports
        if self._curve in self._edges:
            table = table[table["time"] < np.inf].assign(time=lambda rows: rows["time"].clip(0))
        return plot_table(table, ax, label, _CURVES[self._curve], bands=conf_int, steps=steps)


def _needs_data(what: str) -> NeedsData:
    return NeedsData(
        f"A saved fit has no {what}, because the file holds results and none of the data. Ask the fit for it "
        "before saving, and save the two together in a dict."
    )


def _refuse(name: str, options: Mapping[str, Any]) -> None:
    if given := [f"{option}=" for option, value in options.items() if value is not None]:
        raise _needs_data(f"{name}({', '.join(given)})")


def _read_steps(table: pd.DataFrame, times: np.ndarray) -> pd.DataFrame:
    """Read step functions at other times. As in the fit, there is no estimate past the follow-up."""
    others = [key for key in Result.of(table).keys if key != "time"]
    codes = (
        table.groupby(others, sort=False, dropna=False, observed=True).ngroup() if others else table.index * 0
    )
    places, outside = [], []
    for rows in rows_by(codes.to_numpy(), int(codes.max()) + 1):
        rows = rows[np.argsort(table["time"].to_numpy()[rows], kind="stable")]
        own = table["time"].to_numpy()[rows]
        places.append(rows[np.searchsorted(own, times, side="right").clip(min=1) - 1])
        outside.append(times > own[-1])
    found = table.take(np.concatenate(places)).reset_index(drop=True).assign(time=np.tile(times, len(places)))
    if (unknown := np.concatenate(outside)).any():
        found.loc[unknown, [name for name in found if name not in (*others, "time")]] = np.nan
    return found


def record_of(fit: Estimator | SavedFit) -> FitRecord:
    """Return the record of a fit, or of a saved one."""
    if not isinstance(fit, SavedFit):
        return FitRecord.of(fit)
    if fit._record is None:
        raise InputError(
            "A dropout model has coefficients for each wave. Pool or compare the fits that use it."
        )
    return fit._record


def without_data(fit: Any) -> SavedFit:
    """Ask a fitted estimator or dropout model for all that a file keeps of it."""
    summary, record, edges = fit.summary(), None, {}
    attributes = {
        name: value
        for name, value in vars(fit).items()
        if name.endswith("_") and name[0] != "_" and isinstance(value, int | float | np.number | np.bool_)
    }
    if not isinstance(fit, Estimator):
        attributes |= {"coef_": fit.coef_, "se_": fit.se_}
        names = ["anova", "retention", "weight_summary"]
    else:
        record = FitRecord.of(fit)
        names = ["anova", "aic", "concordance"] if isinstance(fit, Regression) else list(_CURVES)
        if record.coefficients is not None:
            record = replace(record, coefficients=record.coefficients.without_data())
    reports = {}
    for name in names:
        report = getattr(fit, name, None)
        # A joint density is a surface, and no curve.
        if report is None or (name == "density" and "x" not in inspect.signature(report).parameters):
            continue
        # What this fit refuses is not kept, and its own warnings are not repeated.
        with suppress(InputError), keeping_warnings(list(fit.warnings_)):
            reports[name] = report()
            if name in _CURVES and (risk := _risk_sets(fit)) is not None:
                edges[name] = _edges(report, risk.last_time)
    return SavedFit(record, summary, attributes, reports, edges)


def _risk_sets(fit: Any) -> Any:
    """Return the risk sets of an estimator whose curves are step functions."""
    if hasattr(fit, "_occupancies"):
        return fit._occupancies.estimate.histories.risk
    return getattr(getattr(fit, "_curves", None), "risk", None)


def _edges(report: Callable[..., pd.DataFrame], last_times: np.ndarray) -> pd.DataFrame:
    """Return each curve before its first step, and at the last time for which it is known."""
    first, later = report(-np.inf), report(np.unique(np.r_[last_times, np.inf]))
    later, others = later[later["estimate"].notna()], [key for key in Result.of(first).keys if key != "time"]
    last = later.drop_duplicates(others, keep="last") if others else later.tail(1)
    return carrying(pd.concat([first, last], ignore_index=True), first, later)


class SavedEstimates(Summary):
    """A saved summary of means or the like, which keeps their covariance and any test."""

    _estimates: Estimates | None = None
    _test: TestResult | None = None

    def vcov(self, variance: Any = None) -> pd.DataFrame:
        """Return the estimates' covariance matrix."""
        return self._found("vcov", {"variance": variance}).covariance.copy()

    def contrast(self, contrasts: Any = None, *, exponentiate: bool = False, **options: Any) -> pd.DataFrame:
        """Estimate sums and differences of the estimates, named as in ``vcov().index``."""
        if contrasts is None:
            raise InputError("A saved table has no default contrasts. Name some, from vcov().index.")
        return self._found("contrast", options).contrast(contrasts, exponentiate)

    def test(self, *arguments: Any, **options: Any) -> TestResult:
        """Return the test, as it is by default."""
        if self._test is None or arguments or options:
            raise _needs_data("test() of that kind")
        return self._test

    def _found(self, name: str, options: Mapping[str, Any]) -> Estimates:
        _refuse(name, options)
        if self._estimates is None:
            raise _needs_data(f"{name}()")
        return self._estimates

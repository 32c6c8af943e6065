"""One answer from fits to several imputed files."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import count, few
from ipcsurv._pickling import versioned
from ipcsurv._warn import keeping_warnings, warn
from ipcsurv.analysis import _rubin
from ipcsurv.analysis._pooled_tables import is_count, pooled_estimates, pooled_test, pooled_tests
from ipcsurv.exceptions import InputError, VarianceError
from ipcsurv.inference import Estimator, state_of
from ipcsurv.regression import (
    Regression,
    coefficient_table,
    constraints,
    effects_of,
    is_testable,
    ratio_name,
    regression_of,
    spec_of,
)
from ipcsurv.report import Curve, Summary, TestResult, plot_curves, plot_forest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SCALE_NAMES = {"linear": "their own", "plain": "their own", "positive": "the log", None: "their own"}
#: The options that say what is estimated.
_DEFINING = ("dist", "link", "ties", "cause", "kappa", "tt", "baseline", "shared")


def pool(fits: Iterable[Any], report: Callable[[Any], Any] | None = None) -> "Pooled | TestResult":
    """Combine one analysis of several imputed files by Rubin's rules.

    Estimates are pooled on the scale of their intervals, with Barnard and Rubin's degrees of freedom.

    Parameters
    ----------
    fits : list
        The same estimator, fitted to each imputed file. Fit the dropout model to each file too, if it uses
        an imputed variable.
    report : function, optional
        Gives a table or a test from one fit, as ``lambda fit: fit.survival(52)`` does. By default, a
        regression's coefficients.

    Returns
    -------
    Pooled or TestResult
        A test gives a test, by the rule of Li, Meng, Raghunathan and Rubin (1991). For coefficients,
        :meth:`Pooled.wald_test` is more exact.

    Examples
    --------
    >>> import ipcsurv as ip
    >>> files = [{"t": [1, 2, 3, 4, 5], "x": [2, 0, x, 1, 0]} for x in (0, 1, 3)]
    >>> fits = [ip.CoxPH("Surv(t) ~ x").fit(file) for file in files]
    >>> ip.pool(fits).table[["estimate", "std_error", "fmi"]].round(2)
          estimate  std_error   fmi
    term
    x         0.89        1.0  0.36
    """
    listed = _checked(fits)
    if report is None and not isinstance(listed[0], Regression):
        raise InputError(
            f"{type(listed[0]).__name__} has no coefficients. Say what to pool, as in "
            "report=lambda fit: fit.survival([26, 52])."
        )
    if report is not None and not callable(report):
        raise InputError(f"report must be a function such as lambda fit: fit.survival(52), not {report!r}.")
    results = [coefficient_table(fit) if report is None else report(fit) for fit in listed]
    if isinstance(results[0], TestResult):
        return pooled_test(results)
    tables = [result.table if isinstance(result, Summary) else result for result in results]
    # A curve's summary with no times lists its medians.
    medians = isinstance(results[0], Summary) and "events" in tables[0] and "time" not in tables[0]
    return Pooled(listed, tables, report is None, medians)


def _checked(fits: Any) -> list[Any]:
    listed = list(fits.values() if isinstance(fits, Mapping) else fits) if isinstance(fits, Iterable) else []
    if len(listed) < 2 or not all(isinstance(fit, Estimator) for fit in listed):
        raise InputError("pool() needs a list of at least two fitted estimators, one for each imputed file.")
    if len(set(map(id, listed))) < len(listed):
        raise InputError(
            "The list holds one estimator more than once, and each fit() replaced the one before. "
            "Make a new estimator for each file: [ip.CoxPH(formula).fit(file) for file in files]."
        )
    states = [state_of(fit) for fit in listed]
    for what, values in (
        ("estimators", [type(fit).__name__ for fit in listed]),
        ("formulas", ["".join(str(state.options.formula).split()) for state in states]),
        ("confidence levels", [state.options.conf_level for state in states]),
        ("kinds of weights", [", ".join(sorted(state.facts)).lower() or "none" for state in states]),
        *(
            (f"values of {name}", [str(getattr(state.options, name, None)) for state in states])
            for name in _DEFINING
        ),
    ):
        if len(set(values)) > 1:
            raise InputError(
                f"The fits have different {what}: {few(dict.fromkeys(values))}. Rubin's rules need one "
                "analysis of each imputed file. To set models side by side, use compare_fits()."
            )
    return listed


def _moving_bases(fits: list[Any]) -> list[str]:
    """Name the splines and polynomials whose columns differ between the fits."""
    first, *others = ({} if (spec := spec_of(fit)) is None else spec.bases() for fit in fits)
    return [name for name, learnt in first.items() if any(other[name] != learnt for other in others)]


@versioned
class Pooled:
    """A report, combined over imputed files. It comes from :func:`pool`; the constructor is private.

    Attributes
    ----------
    table : pandas.DataFrame
        The report's table, with the degrees of freedom ``df`` and ``fmi``, the fraction of the information
        that is missing. Its counts are averages over the files.
    warnings_ : list of str
        What the fits and the pooling warned of.
    """

    def __init__(self, fits: list[Any], tables: list[Any], of_coefficients: bool, of_quantiles: bool) -> None:
        self._fits, self._of_coefficients = fits, of_coefficients
        self._level = state_of(fits[0]).options.conf_level
        self.warnings_ = list(dict.fromkeys(text for fit in fits for text in fit.warnings_))
        self._df = [getattr(fit, "df_", np.inf) for fit in fits]
        columns = set(getattr(tables[0], "columns", ()))
        with keeping_warnings(self.warnings_):
            if columns >= {"estimate", "std_error", "conf_low", "conf_high"}:
                self.table, scales = pooled_estimates(tables, self._df, self._level, of_quantiles)
                named = " or ".join(_SCALE_NAMES.get(scale, f"the {scale}") for scale in scales)
                self._rule = f"Rubin's rules, on {named} scale"
            elif columns >= {"statistic", "df", "p_value"}:
                self.table, self._rule = pooled_tests(tables), "the tests' statistics, combined"
            else:
                raise InputError(
                    "report must give a test, or a table with estimate, std_error, conf_low and conf_high. "
                    "Return the report whole, and choose its columns after pooling."
                )
            if of_coefficients and (moved := _moving_bases(fits)):
                warn(
                    f"The knots or polynomials of {few(moved)} come from each file's own values, so a "
                    "coefficient means something else in each, and the pooled ones mislead. Fix them with "
                    "knots= and Boundary.knots=, or raw = TRUE. Or pool fit.effect(..., at=, reference=)."
                )
            if all(table.equals(tables[0]) for table in tables[1:]):
                warn(
                    "Every file gives the same answer, so the imputation adds no uncertainty. If it should, "
                    "draw the values at random: IterativeImputer needs sample_posterior=True and a seed for "
                    "each file."
                )

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def summary(self) -> Summary:
        """Return the pooled table, with what was fitted and how."""
        first, files = self._fits[0], count(len(self._fits), "imputed file")
        facts = {"Formula": str(state_of(first).options.formula), "Pooled": f"{files}, by {self._rule}"}
        notes = ["fmi is the fraction of information that is missing."] * ("fmi" in self.table)
        if "fmi" in self.table and (needed := int(100 * np.nan_to_num(self.table["fmi"].max()))) > len(
            self._fits
        ):
            notes.append(f"For results that repeat, impute about {needed} files: one for each 1% of fmi.")
        title = f"Pooled {type(first).__name__} fits"
        effects = {"": effects_of(first, self.table)} if self._of_coefficients else None
        return Summary(
            title,
            self.table,
            facts=facts,
            notes=notes,
            warnings=self.warnings_,
            effects=effects,
            conf_level=self._level,
        )

    def vcov(self) -> pd.DataFrame:
        """Return the coefficients' total covariance, within and between the files."""
        estimates, covariances = self._coefficients()
        between = np.atleast_2d(np.cov(estimates.T)) * (1 + 1 / len(estimates))
        return pd.DataFrame(covariances.mean(axis=0) + between, self.table.index, self.table.index)

    def wald_test(self, hypothesis: Any) -> TestResult:
        """Test linear constraints on the coefficients, given as in :meth:`CoxPH.wald_test`.

        The rule is that of Li, Raghunathan and Rubin (1991).
        """
        estimates, covariances = self._coefficients()
        terms = regression_of(self._fits[0]).estimable_terms
        matrix, null, labels = constraints(hypothesis, list(self.table.index), terms)
        used = matrix.any(axis=0)
        if (unknown := used & self.table["p_value"].isna().to_numpy()).any():
            raise InputError(f"{few(self.table.index[unknown])} has no test in some file. Leave it out.")
        matrix, df = matrix[:, used], float(np.mean(self._df))
        covariances = matrix @ covariances[:, used][:, :, used] @ matrix.T
        if not is_testable(covariances.mean(axis=0), df):
            raise VarianceError(f"There are too few PSUs or events to test {len(null)} things. Test fewer.")
        test = _rubin.wald(estimates[:, used] @ matrix.T - null, covariances, df)
        shown = ", ".join(f"{label} = {value + 0.0:g}" for label, value in zip(labels, null, strict=True))
        return TestResult(
            name=f"Pooled Wald test of {shown}", distribution="F", p_value=test.p_value, **vars(test)
        )

    def plot(self, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
        """Draw the pooled curves with their bands, or else each estimate with its interval."""
        table = self.table
        if "estimate" not in table:
            raise InputError("Tests have no estimates to plot. Pool a report that has them.")
        keys = [name for name in table.columns[: table.columns.get_loc("estimate")] if name != "time"]
        keys = [name for name in keys if not is_count(name)]
        names = table[keys].apply(lambda column: f"{column.name}=" + column.astype(str))
        is_curve = "time" in table and table["time"].nunique() > 1
        lead = [label] if is_curve and label else []
        names = pd.Series([", ".join([*lead, *row]) for row in names.to_numpy()], table.index)
        if is_curve:
            curves = [Curve.of(name, part) for name, part in table.groupby(names, sort=False)]
            shares = bool(table["estimate"].dropna().between(0, 1).all())
            return plot_curves(curves, ax, ylabel="Pooled estimate", probability=shares)
        ratio = ratio_name(self._fits[0]) if self._of_coefficients else None
        return plot_forest(
            table.set_index(names) if keys else table, ax, ratio=ratio, level=self._level, label=label
        )

    def _coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        if not self._of_coefficients:
            raise InputError("This is for coefficients. Call pool(fits) with no report.")
        return np.array([fit.coef_ for fit in self._fits]), np.array([fit.cov_ for fit in self._fits])

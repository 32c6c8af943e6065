"""What pooling, comparing and saving know of a fit. None of it is a row of the data."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ipcsurv._checks import few
from ipcsurv._types import Bools, Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import ConvergenceWarning, InputError, VarianceError
from ipcsurv.inference import Estimator, exponentiated
from ipcsurv.numerics import Uncertainty
from ipcsurv.regression import (
    Regression,
    constraints,
    effects_of,
    quadratic_test,
    read_contrasts,
    spec_of,
)
from ipcsurv.report import Effects, Result, Summary, TestResult, check_ratios, recorded

#: The options that say what is estimated.
_DEFINING = ("dist", "family", "link", "ties", "cause", "kappa", "tt", "baseline", "shared", "moves", "step")


@dataclass(frozen=True, eq=False)
class Estimates:
    """Named estimates with their covariance, from which their contrasts and Wald tests follow.

    With effective degrees of freedom the table has a column ``df``, and each test has its own. Only the
    ``fit`` can work those out; without it, ``term_df`` has those of whole terms.
    """

    effects: Effects
    covariance: pd.DataFrame
    df: float
    term_df: Mapping[str, float] = field(default_factory=dict)
    fit: Regression | None = None

    @classmethod
    def of_summary(cls, summary: Any) -> Self | None:
        """Read a summary that has ``vcov()``, as those of means and totals do, or a table of R's names."""
        if isinstance(summary, Summary) and hasattr(summary, "vcov"):
            result, covariance = Result.of(summary.table), summary.vcov()
        elif isinstance(summary, pd.DataFrame):
            result = Result.of(summary)
            if (covariance := result.covariance) is None:
                return None
        else:
            return None
        table = result.table.drop(columns=[*result.keys, *result.counts]).set_axis(covariance.index)
        df = result.by_row("df", np.nan)
        most = np.inf if np.isnan(df).all() else float(np.nanmax(df))
        return cls(Effects(table, None, result.level or 0.95, {}), covariance, most)

    @property
    def table(self) -> pd.DataFrame:
        return self.effects.table

    @property
    def known(self) -> Bools:
        return self.table["estimate"].notna().to_numpy()

    @property
    def unbounded(self) -> Bools:
        """Marks the coefficients that may be infinite, which have a standard error but no interval."""
        return ((self.table["std_error"] > 0) & self.table["conf_low"].isna()).to_numpy()

    @property
    def terms(self) -> dict[str, list[int]]:
        known = self.known
        return {term: [j for j in places if known[j]] for term, places in self.effects.terms.items()}

    def without_data(self) -> Self:
        """Keep the degrees of freedom of each term's test, and let the fit go."""
        found, unit = dict(self.term_df), np.eye(len(self.table))
        for term, places in self.terms.items() if self.fit is not None else ():
            if len(places) > 1 and not self.unbounded[places].any():
                with suppress(VarianceError):
                    found[term] = self.joint_df(unit[places])
        return replace(self, term_df=found, fit=None)

    def joint_df(self, matrix: Floats) -> float:
        """Return the degrees of freedom of the covariance of independent contrasts."""
        used = np.flatnonzero(matrix.any(axis=0)).tolist()
        if "df" not in self.table or not used:
            return self.df
        if len(used) == 1:
            return float(self.table["df"].iloc[used[0]])
        if self.fit is not None:
            return (self.fit.wald_test(matrix).df_denominator or np.inf) + len(matrix) - 1
        for term, places in self.terms.items():
            if places == used and len(matrix) == len(used) and term in self.term_df:
                return self.term_df[term]
        raise InputError(
            f"With df='effective', a contrast or test of {few(self.table.index[used])} has degrees of "
            "freedom of its own, which need the data. A saved result has those of single estimates and whole "
            "terms. Make this one before saving, and save it too."
        )

    def combine(self, matrix: Floats) -> tuple[Floats, Floats]:
        """Return contrasts and their covariance. Estimates that they do not use may be missing."""
        used = matrix.any(axis=0)
        own, covariance = matrix[:, used], self.covariance.to_numpy()[np.ix_(used, used)]
        return own @ self.table["estimate"].to_numpy()[used], own @ covariance @ own.T

    def hypothesis(self, hypothesis: Any) -> tuple[str, Floats, Floats, list[str]]:
        """Return a hypothesis in words, as a matrix with its null values, and the rows' labels."""
        if not len(self.table):
            raise InputError("The model has no coefficients to test. Add a covariate to the formula.")
        matrix, null, labels = constraints(hypothesis, list(self.table.index), self.terms)
        if (unknown := matrix.any(axis=0) & ~self.known).any():
            names = few(self.table.index[unknown])
            raise InputError(f"The test involves {names}, which could not be estimated. Leave it out.")
        shown = ", ".join(f"{label} = {value + 0.0:g}" for label, value in zip(labels, null, strict=True))
        return f"Wald test of {shown}", matrix, null, labels

    def wald_test(self, hypothesis: Any, engine: str) -> TestResult:
        name, matrix, null, labels = self.hypothesis(hypothesis)
        estimate, covariance = self.combine(matrix)
        parts = {"estimate": estimate, "std_error": np.sqrt(np.abs(np.diag(covariance)))}
        details: dict[str, Any] = {
            part: float(v[0]) if len(v) == 1 else pd.Series(v, labels) for part, v in parts.items()
        }
        if (infinite := matrix.any(axis=0) & self.unbounded).any():
            names = few(self.table.index[infinite])
            warn(f"The coefficient of {names} may be infinite, so there is no Wald test.", ConvergenceWarning)
            return TestResult(name=name, statistic=np.nan, df=len(null), p_value=np.nan, **details)
        return quadratic_test(
            name, estimate - null, covariance, self.joint_df(matrix), **details, engine=engine
        )

    def contrast(self, contrasts: Any, exponentiate: bool) -> pd.DataFrame:
        check_ratios(exponentiate, self.effects.ratio)
        keys, matrix, shift = read_contrasts(contrasts, list(self.table.index), self.effects.terms)
        estimate, variance, df = np.full((3, len(keys)), np.nan)
        for k, row in enumerate(matrix[:, None]):
            (estimate[k],), ((variance[k],),) = self.combine(row)
            usable = not row[:, self.unbounded | ~self.known].any()
            variance[k], df[k] = (variance[k], self.joint_df(row)) if usable else (np.nan, self.df)
        estimate, level = estimate + shift, self.effects.conf_level
        errors = Uncertainty(np.sqrt(np.maximum(variance, 0.0)), df, level)
        margin = errors.critical * errors.std_error
        table = keys.assign(
            estimate=estimate,
            std_error=errors.std_error,
            conf_low=estimate - margin,
            conf_high=estimate + margin,
            **{"df": df} if "df" in self.table else {},
            p_value=np.where(errors.std_error > 0, errors.p_values(estimate), np.nan),
        )
        table = recorded(table, keys=["contrast"], scale="linear", level=level, df=df)
        return exponentiated(table) if exponentiate else table


@dataclass(frozen=True, eq=False, kw_only=True)
class FitRecord:
    """What was fitted, to how many rows and how, with a regression's ``coefficients``.

    ``options`` are those that say what is estimated, and ``weighting`` describes the design and weights.
    ``bases`` has a digest of each spline's knots, which are values of the data. ``incomplete`` counts the
    rows left out for missing values. ``engine`` names the variance, and ``variance`` describes it.
    """

    estimator: str
    title: str
    formula: str
    options: Mapping[str, str]
    weighting: Mapping[str, str]
    bases: Mapping[str, str]
    level: float
    df: float
    n: int
    n_events: int | None
    incomplete: int
    engine: str
    variance: str
    warnings: Sequence[str]
    labels: Mapping[str, str]
    coefficients: Estimates | None = None

    @classmethod
    def of(cls, fit: Estimator) -> Self:
        state, coefficients, bases = fit._state, None, {}
        if isinstance(fit, Regression):
            effects = effects_of(fit, fit._inference().table())
            coefficients = Estimates(effects, fit.cov_.copy(), state.df, fit=fit if state.effective else None)
            bases = {} if (spec := spec_of(fit)) is None else spec.bases()
        given = {name: value for name, value in vars(state.options).items() if name in _DEFINING}
        return cls(
            estimator=type(fit).__name__,
            title=fit._title,
            formula=str(state.options.formula),
            # A function's address differs from one run to the next.
            options={name: re.sub(r" at 0x\w+", "", str(value)) for name, value in given.items()},
            weighting=dict(state.facts),
            bases={name: hashlib.sha256(knots.encode()).hexdigest()[:16] for name, knots in bases.items()},
            level=float(state.options.conf_level),
            df=state.df,
            n=fit.n_,
            n_events=getattr(fit, "n_events_", None),
            incomplete=sum(n for reason, n in state.left_out.items() if reason.startswith("with missing")),
            engine=state.engine.name,
            variance=state.engine._describe(state.sample),
            warnings=list(fit.warnings_),
            labels=dict(state.labels),
            coefficients=coefficients,
        )

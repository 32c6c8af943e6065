"""Fitting Cox's model to a model frame, and what the fit keeps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ipcsurv._checks import check_count, check_option, check_points, check_size, few
from ipcsurv._limits import MAX_EFRON_EVENTS, MAX_ROW_TIMES
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Grouping, ModelFrame, Response
from ipcsurv.models.cox import _terms as terms
from ipcsurv.models.cox._coefficients import CoxCoefficients
from ipcsurv.models.cox._curves import METHODS, CoxCurve
from ipcsurv.models.cox._exact import ExactLikelihood
from ipcsurv.models.cox._penalised import (
    PenalisedCoefficients,
    PenalisedLikelihood,
    PenalisedPoint,
    Penalty,
    fit_penalised,
)
from ipcsurv.models.cox._solve import (
    PILOT_FROM_ROWS,
    estimable_columns,
    maximize_from_pilot,
    maximize_small,
    null_loglik,
)
from ipcsurv.models.cox._sparse import SparseLikelihood
from ipcsurv.models.cox._time_varying import TimeVaryingLikelihood
from ipcsurv.models.duration import WorkingScale, working_matrix
from ipcsurv.numerics import (
    Maximum,
    PartialLikelihood,
    RiskSets,
    Ties,
    independent_columns,
    maximize,
    risk_sets,
)
from ipcsurv.variance import Sample

_NO_TIES = Ties(np.zeros(0, dtype=np.intp))
# A matrix is held sparse if it has this many columns and cells, and no more than this share is filled.
_SPARSE_COLUMNS, _SPARSE_CELLS, _SPARSE_SHARE = 64, 2_000_000, 0.15


@dataclass(frozen=True)
class CoxFit:
    """What a Cox fit has learnt. ``rows`` are the positions in the data of the rows that it used."""

    coefficients: CoxCoefficients
    scale: WorkingScale
    response: Response
    strata: Grouping | None
    rows: Ints
    null_loglik: float | None  # left out under a design, which has no likelihood ratio test
    time_terms: tuple[str, ...] = ()
    penalties: pd.DataFrame | None = None
    frailties: pd.Series | None = None
    total_df: float | None = None  # with a penalty, the sum of every term's effective degrees of freedom
    tt_remedy: str = (
        "For that, cut the rows with ipcsurv.r.survSplit, and give each period its own coefficient, "
        "as in '~ x:strata(period)'."
    )

    @property
    def risk(self) -> RiskSets:
        return self.coefficients.point.risk

    def marginal_loglik(self) -> float | None:
        """Return the penalised log-likelihood with any frailties integrated out."""
        if (frailties := self.coefficients.frailties) is None:
            return None
        return float(self.coefficients.maximum.point.loglik + frailties.integration())

    def require_fixed_covariates(self, report: str) -> None:
        """Refuse a report that needs one value of each covariate for a row."""
        if self.time_terms:
            raise InputError(
                f"With {few(self.time_terms)} a row's risk changes with time, and the fit has no {report}. "
                + self.tt_remedy
            )

    def reference(self, centered: bool) -> tuple[Floats, Floats]:
        """Return the baseline's working covariates and offset in each stratum."""
        return self.scale.reference(centered, self.coefficients.parameters)

    def curve(
        self,
        profiles: tuple[Floats, Floats, Ints],
        rows: Ints,
        times: Floats,
        *,
        survival: bool,
        method: str = "breslow",
        extend: bool = False,
        ties: Ties | None = None,
    ) -> CoxCurve:
        """Return the curve at pairs of a time and a row of ``profiles``: covariates, offsets and strata.

        Any frailty is one. ``ties`` treats the baseline's ties otherwise than the fit did.
        """
        self.require_fixed_covariates("curves")
        check_option("method", method, METHODS)
        x, offset, strata = profiles
        slots = self.risk.locate(strata[rows], times)
        followed = extend | self.risk.followed(strata[rows], times)
        return CoxCurve(
            self.coefficients, x, offset, rows, slots, followed, method=method, survival=survival, ties=ties
        )


def tied_steps(method: str, risk: RiskSets, counts: Floats | None) -> Ties:
    """Return the steps in which ``method`` takes tied events, of which a row may stand for ``counts``."""
    if method != "efron" or (
        counts is None and len(risk.event_rows) == len(risk.times) - len(risk.last_time)
    ):
        return _NO_TIES
    tied = np.bincount(risk.event_slots, None if counts is None else counts[risk.event_rows], len(risk.times))
    check_size("Efron's steps", tied.sum(), MAX_EFRON_EVENTS, "Use ties='breslow'.")
    return Ties(tied.astype(np.intp))


def fit_cox(frame: ModelFrame, response: Response, sample: Sample, options: Any, counted: bool) -> CoxFit:
    """Maximise the partial likelihood under ``CoxPH``'s options. ``counted`` weights count at face value."""
    strata, n_strata = (None, 1) if frame.strata is None else (frame.strata.codes, frame.strata.n)
    risk = risk_sets(response.start, response.stop, response.status > 0, strata, n_strata)
    transforms = terms.time_transforms(frame, options.tt, options.context)
    if transforms and frame.frailty is not None:
        raise InputError("tt() and frailty() cannot be in one model. Use cluster() in place of frailty().")
    if is_exact := options.ties == "exact":
        terms.check_exact_ties(frame, sample, counted)
    matrix = (
        frame.sparse_matrix() if not (transforms or is_exact) and _is_sparse(frame) else frame.pop_matrix(4)
    )
    effects = {j: (function, matrix[:, j].copy()) for j, function in transforms.items()}
    # A piloted fit makes few passes that want rows, so a copy by rows would cost more than it saves.
    x, offset, scale = working_matrix(frame, sample, matrix, in_place=len(frame.rows) >= PILOT_FROM_ROWS)
    del matrix
    kind = SparseLikelihood if sparse.issparse(x) else PartialLikelihood
    model = kind(risk, x, offset, tied_steps(options.ties, risk, sample.freq_weights))
    scales = scale.centring.scales.copy()
    if is_exact:
        model = ExactLikelihood(model)
    if effects:
        model = with_effects(model, effects)
        scales[model.varying] = model.scales

    free, extras = options.init is None and options.iter_max is None, dict[str, Any]()
    null: float | None = None
    if frame.splines or frame.frailty is not None:
        if not free:
            raise InputError("A penalised fit chooses its own path. Leave out init and iter_max.")
        coefficients, estimable, extras = _fit_penalised(frame, model, sample, scales, counted)
    elif free and (found := _by_shortcut(model, sample.weights)):
        maximum, null = found
        coefficients = CoxCoefficients(model, sample.weights, maximum, scales)
        estimable = scale.estimable
    else:
        coefficients, estimable = _fit_plain(model, sample.weights, scales, frame.names, options)
    if null is None and sample.design is None:
        null = null_loglik(model, sample.weights)
    return CoxFit(
        coefficients,
        scale.keeping(estimable),
        response,
        frame.strata,
        frame.rows,
        null,
        tuple(frame.time_terms),
        **extras,
    )


def _by_shortcut(model: PartialLikelihood, weights: Floats) -> tuple[Maximum[Any], float | None] | None:
    """Fit very few rows or very many, if all goes well. The null log-likelihood may come free."""
    if type(model) is not PartialLikelihood or not model.x.shape[1]:
        return None
    if len(weights) < PILOT_FROM_ROWS:
        return maximize_small(model, weights)
    found = maximize_from_pilot(model, weights)
    return (found, None) if found else None


def _is_sparse(frame: ModelFrame) -> bool:
    p = len(frame.names)
    wide = p >= _SPARSE_COLUMNS and p * len(frame.rows) >= _SPARSE_CELLS
    return wide and not frame.splines and frame.frailty is None and frame.nonzero_share <= _SPARSE_SHARE


def with_effects(plain: PartialLikelihood, effects: dict[int, tuple[Any, Floats]]) -> TimeVaryingLikelihood:
    """Return the likelihood in which some columns are a function of these values and of time."""
    risk = plain.risk
    remedy = "With tt(), every row is visited at each event time that it is at risk. Round the times."
    check_size("The pairs of rows and event times", (risk.leave - risk.enter).sum(), MAX_ROW_TIMES, remedy)
    times = risk.times[risk.event_slots]
    effects = {j: (f.checked(values[risk.event_rows], times), values) for j, (f, values) in effects.items()}
    with np.errstate(all="ignore"):
        model = TimeVaryingLikelihood(plain, effects)
    if bad := [
        f.label for (f, _), size in zip(effects.values(), model.scales, strict=True) if not np.isfinite(size)
    ]:
        raise InputError(
            f"tt= is missing or infinite for {few(bad)} at some event times, which run from {times.min():g} "
            f"to {times.max():g}. Keep it finite for everyone at risk, as log(t + 1) does at zero."
        )
    return model


def _fit_plain(
    model: PartialLikelihood, weights: Floats, scales: Floats, names: list[str], options: Any
) -> tuple[CoxCoefficients, Bools]:
    p = len(scales)
    init = np.zeros(p) if options.init is None else _starting_values(options.init, names)
    first = model.evaluate(np.zeros(p), weights)
    estimable = estimable_columns(first)
    if not estimable.all():
        model = model.keeping(estimable)
    if init.any() or not estimable.all():
        with np.errstate(all="ignore"):
            first = model.evaluate((init * scales)[estimable], weights)
            if not (np.isfinite(first.loglik) and np.isfinite(first.information).all()):
                raise InputError("The risks overflow at init. Start nearer to zero.")
    limit = {} if options.iter_max is None else {"max_iter": check_count("iter_max", options.iter_max, low=0)}
    maximum = maximize(_under(model, weights), first.parameters, first, **limit)
    # As in R, one step or none is a way to evaluate the model, and not a failure to converge.
    stopped = not maximum.converged and options.iter_max in (0, 1)
    if stopped:
        maximum = replace(maximum, diverging=np.zeros(estimable.sum(), dtype=bool))
    return CoxCoefficients(model, weights, maximum, scales[estimable], stopped), estimable


def _starting_values(init: Any, names: list[str]) -> Floats:
    """Read values in the coefficients' order, or by name, when those left out start at zero."""
    if isinstance(init, Mapping) or (isinstance(init, pd.Series) and init.index.dtype.kind == "O"):
        if unknown := [name for name in dict(init) if name not in names]:
            raise InputError(f"init names {few(unknown)}, but the coefficients are {few(names)}.")
        init = [init.get(name, 0.0) for name in names]
    values = check_points("init", init)
    if len(values) != len(names) or not np.isfinite(values).all():
        raise InputError(
            f"init must have a finite number for each of the {len(names)} coefficients, not {few(values)}."
        )
    return values


def _under(model: PartialLikelihood, weights: Floats) -> Callable[[Floats], Any]:
    return lambda at: model.evaluate(at, weights)


def _fit_penalised(
    frame: ModelFrame, model: PartialLikelihood, sample: Sample, scales: Floats, counted: bool
) -> tuple[CoxCoefficients, Bools, dict[str, Any]]:
    weights, unit = sample.weights, 1 / sample._scale if counted else 1.0

    def splines(kept: Bools) -> list[Penalty]:
        return [
            terms.roughness(label, np.array(columns), options, scales, kept, unit)
            for label, (columns, options) in frame.splines.items()
        ]

    # A penalty determines the parts of a spline that have no data.
    null, everything = model.evaluate(np.zeros(len(scales)), weights), np.ones(len(scales), dtype=bool)
    information = PenalisedPoint(null, [replace(p, strength=1.0) for p in splines(everything)]).information
    estimable = independent_columns(
        information, np.maximum(null.second_moments(), 1e-12 * null.hazards.events.sum())
    )
    model, penalties, labels = model.keeping(estimable), splines(estimable), list(frame.splines)
    if frame.frailty is not None:
        label, groups, _ = frame.frailty
        cases = sample._cases
        penalties.append(terms.frailty(frame, weights, weights / unit if counted else cases))
        labels.append(label)
    likelihood = PenalisedLikelihood(model, tuple(penalties))
    likelihood, maximum = fit_penalised(likelihood, np.zeros(estimable.sum()), weights)
    extras: dict[str, Any] = {"penalties": terms.penalty_table(maximum.point, labels)}
    position = np.cumsum(estimable) - 1
    others = [position[js][estimable[js]] for label, js in frame.terms.items() if label not in labels]
    blocks = [block for block in others if len(block)]
    extras["total_df"] = extras["penalties"]["df"].sum() + sum(map(maximum.point.block_df, blocks))
    if maximum.point.frailties is not None:
        keys = groups.keys
        index = pd.Index(keys.iloc[:, 0]) if keys.shape[1] == 1 else pd.Index(groups.labels)
        extras["frailties"] = pd.Series(np.exp(maximum.point.frailties.values), index, name="frailty")
    return PenalisedCoefficients(likelihood, weights, maximum, scales[estimable]), estimable, extras

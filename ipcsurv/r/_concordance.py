"""``concordance``."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, check_option, count
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.models.duration import Concordance, DurationRegression, concordance_table, fitted_pairs, pairs_in
from ipcsurv.models.glm import GLM
from ipcsurv.numerics import Pairs, critical_value, divide, limits, rows_by
from ipcsurv.r._arguments import TIMEFIX, check_flags, choose, r_function
from ipcsurv.r._cases import Cases, read_table, refuse_incomplete
from ipcsurv.r._comparisons import is_surveyed
from ipcsurv.r._expressions import Context, per_row
from ipcsurv.regression import Regression
from ipcsurv.tables import as_weights


class _Rows(NamedTuple):
    pairs: Pairs
    weights: Floats
    clusters: Ints | None

    def dfbeta(self) -> Floats:
        influence = self.pairs.influence(self.weights)
        return influence if self.clusters is None else np.bincount(self.clusters, influence).astype(float)


@dataclass(frozen=True)
class _Times:
    """Which event times count, and how much."""

    timewt: str
    ymin: float
    ymax: float

    def weigh(self, rows: _Rows, ranks: bool) -> tuple[_Rows, pd.DataFrame | None]:
        """Return the rows with their events weighted by time, and R's table of ``ranks``."""
        if self == _HARRELL and not ranks:
            return rows, None
        risk, left, right, start, strata = rows.pairs.scored
        ended = np.isfinite(right)
        if (ended & (left != right)).any():
            raise InputError("timewt, ymin, ymax and ranks need exact or right-censored times.")
        if start is not None and (self.timewt not in ("n", "I") or self.ymin > -np.inf):
            raise InputError("With (start, stop] rows, leave ymin out and use timewt='n' or 'I'.")
        if (early := ~ended & (left < self.ymin)).any():
            raise InputError(f"ymin is after {count(early.sum(), 'censored time')}. Choose an earlier one.")
        time = np.maximum(left, self.ymin)
        at_risk, weight = np.zeros((2, len(time)))
        for own in rows_by(strata, strata.max() + 1):
            entry = None if start is None else start[own]
            at_risk[own], weight[own] = self._weights(entry, time[own], ended[own], rows.weights[own])
        weight *= time <= self.ymax
        pairs = Pairs.of(risk, time, np.where(ended, time, np.inf), start, strata)
        rows = rows._replace(pairs=replace(pairs, emphasis=divide(weight, at_risk)[pairs.rows]))
        if not ranks:
            return rows, None
        # An event is ranked among everyone at risk, and so also among the events that it ties with.
        inclusive = Pairs.of(risk, np.nextafter(time, np.inf), pairs.scored.right, start, strata)
        rank = divide(inclusive.margins(rows.weights), at_risk)
        table = pd.DataFrame({"time": time, "rank": rank, "timewt": weight, "casewt": rows.weights})
        return rows, table[ended & (weight > 0)].sort_values("time", kind="stable")

    def _weights(
        self, start: Floats | None, time: Floats, ended: Any, weights: Floats
    ) -> tuple[Floats, Floats]:
        """Return the weight at risk at each time of one stratum, and the weight of that time."""
        times, place = np.unique(time, return_inverse=True)
        change = np.bincount(place, weights).astype(float)
        if start is not None:
            last_before = np.searchsorted(times, start, "right")
            change = change - np.bincount(last_before, weights, len(times) + 1)[1:]
        at_risk = np.cumsum(change[::-1])[::-1]
        hazard = divide(np.bincount(place, weights * ended), at_risk)
        alive = weights.sum() * np.cumprod(np.append(1.0, 1 - hazard[:-1]))
        known = {"n": at_risk, "S": alive, "I": np.ones(len(times))}
        return at_risk[place], known.get(self.timewt, divide(alive**2, at_risk))[place]


_HARRELL = _Times("n", -np.inf, np.inf)


@r_function(timefix=TIMEFIX)
def concordance(
    object: Any,
    data: Any = None,
    weights: Any = None,
    subset: Any = None,
    *more: Any,
    cluster: Any = None,
    newdata: Any = None,
    reverse: bool = False,
    timewt: str = "n",
    context: Context = None,
    na_action: str = "na.omit",
    ymin: float | None = None,
    ymax: float | None = None,
    influence: int = 0,
    ranks: bool = False,
    timefix: bool = True,
    keepstrata: Any = 10,
) -> pd.DataFrame:
    """Return the concordance with its standard error and interval, in a row for each fit.

    Parameters
    ----------
    object : regression or str
        A fit, or a formula such as ``"Surv(time, status) ~ score"`` or ``"y ~ score"``, with any ``strata()``
        or ``cluster()``. A survey fit's error follows its design, which R's ignores. For a logistic
        regression, the concordance is the area under the ROC curve.
    data, weights, subset, na_action, cluster, context
        With a formula, as in :func:`coxph`.
    *more : regression
        Further fits to compare. They follow the first by position: ``concordance(fit1, fit2)``.
    newdata : DataFrame, optional
        With an unweighted fit, other rows on which to judge it.
    ymin, ymax : float, optional
        Events before ``ymin`` count as tied at it, and those after ``ymax`` as censored.
    timewt : {"n", "S", "S/G", "n/G2", "I"}
        The weight of each event time: the number at risk (Harrell's), the survival (Peto's), that over the
        chance of not being censored (Schemper's, which equals Uno's ``"n/G2"``), or one.
    influence : {0, 1}
        With 1, ``attrs["dfbeta"]`` lists the influence of each row or cluster.
    ranks : bool
        Put R's table of each event's scaled rank in ``attrs["ranks"]``, as a dict of columns.
    reverse : bool
        With a formula, say that a high score means a short duration, and not a long one.
    timefix, keepstrata
        The first must be true. The second has no effect, since the result has no counts by stratum.

    Returns
    -------
    DataFrame
        For several fits to the same rows, ``attrs["var"]`` is the covariance matrix of the estimates.

    Examples
    --------
    >>> spells = {"weeks": [2, 3, 4, 5, 8, 9], "score": [1, 3, 2, 4, 6, 5]}
    >>> concordance("Surv(weeks) ~ score", spells)["estimate"].round(3).tolist()
    [0.867]
    """
    check_flags(reverse=reverse)
    times = _read_options(timewt, ymin, ymax, influence, ranks)
    if isinstance(object, Regression):
        fits = [fit for fit in (object, data, weights, subset, *more) if fit is not None]
        others = reverse or cluster is not None or na_action != "na.omit"
        if others or not all(isinstance(fit, Regression) for fit in fits):
            raise InputError(
                "With a fit, concordance() takes only newdata for its rows. Give any weights, subset or "
                "cluster to the fit, which also knows which way its scores run."
            )
        return _of_fits(fits, newdata, times, influence, ranks)
    if newdata is not None:
        raise InputError("newdata goes with a fit. With a formula, give the table as data.")
    if more:
        raise InputError("Give the arguments of concordance() that follow subset by name.")
    cases = Cases(object, read_table(data), weights, subset, na_action, context, {"baseline": True})
    rows, ranked = times.weigh(_of_formula(cases, cluster, reverse, times.timewt), ranks)
    return _with_details(_table(rows), [rows], influence, ranked)


def _of_formula(cases: Cases, cluster: Any, reverse: bool, timewt: str) -> _Rows:
    weights = cases.weights
    frame = cases.frame
    if choose("na_action", cases.na_action, ("na.omit", "na.exclude", "na.fail")) == "na.fail":
        refuse_incomplete(frame.incomplete, list(frame.missing))
    sides = len(frame.responses) + (frame.outcome is not None), len(frame.names)
    if sides != (1, 1) or frame.offset is not None:
        raise FormulaError(
            "concordance() takes one score: 'Surv(time, status) ~ x'. For several, fit a model."
        )
    if frame.outcome is None:
        left, right, start = frame.responses[0].left, frame.responses[0].right, frame.responses[0].start
    elif timewt == "n":
        left, right, start = frame.outcome.values, frame.outcome.values, None
    else:
        raise InputError("timewt is for censored times, and needs Surv() on the left.")
    score, clusters = frame.matrix()[:, 0], frame.cluster
    given = np.ones(len(score)) if weights is None else as_weights(weights.iloc[frame.rows], "weights")
    if cluster is not None:
        clusters = pd.factorize(per_row(cluster, cases.table, "cluster", cases.context))[0][frame.rows]
        if (clusters < 0).any():
            raise InputError("cluster has missing values. Fill them in, or leave those rows out with subset.")
    strata = None if frame.strata is None else frame.strata.codes
    pairs = Pairs.of(score if reverse else -score, left, right, start, strata)
    return _Rows(pairs, given, clusters)


def _of_fits(fits: list[Any], newdata: Any, times: _Times, influence: int, ranks: bool) -> pd.DataFrame:
    for fit in fits:
        if isinstance(fit, GLM) and (newdata is not None or times.timewt != "n"):
            raise InputError(
                "A GLM takes no timewt or newdata. For new rows, use 'y ~ score' with predict()."
            )
        if not (isinstance(fit, GLM) or hasattr(fit, "concordance")):
            raise InputError(f"A {type(fit).__name__} has no one risk for each row, and so no concordance.")
    plain = len(fits) == 1 and newdata is None and times == _HARRELL and not (influence or ranks)
    if plain and not isinstance(fits[0], GLM):
        return fits[0].concordance(variance=None if is_surveyed(fits[0]) else "robust")
    if (len(fits) > 1 or influence) and newdata is None and any(map(is_surveyed, fits)):
        raise InputError("A survey fit's error follows its design. Give one fit, and leave influence out.")
    if len(fits) > 1 and ranks:
        raise InputError("ranks are for one fit. Ask for each fit's in turn.")
    weighed = [times.weigh(_rows_of(fit, newdata), ranks) for fit in fits]
    parts = [rows for rows, _ in weighed]
    if len({len(rows.dfbeta()) for rows in parts}) > 1 or not all(_same_rows(parts[0], p) for p in parts[1:]):
        raise InputError("The fits have different rows, weights or clusters. Fit them all to the same ones.")
    tables = [
        concordance_table(fit._state, rows.pairs, None)
        if newdata is None and is_surveyed(fit)
        else _table(rows)
        for fit, rows in zip(fits, parts, strict=True)
    ]
    index = pd.Index([fit._state.options.formula for fit in fits], name="formula")
    table = tables[0] if len(fits) == 1 else pd.concat(tables).set_axis(index)
    return _with_details(table, parts, influence, weighed[0][1])


def _same_rows(one: _Rows, other: _Rows) -> bool:
    both = [(rows.pairs.scored.left, rows.pairs.scored.right, rows.weights) for rows in (one, other)]
    return all(a.shape == b.shape and np.allclose(a, b) for a, b in zip(*both, strict=True))


def _read_options(timewt: str, ymin: float | None, ymax: float | None, influence: int, ranks: bool) -> _Times:
    check_flags(ranks=ranks)
    check_option("influence", influence, (0, 1))
    return _Times(
        choose("timewt", timewt, ("n", "S", "S/G", "n/G2", "I")),
        -np.inf if ymin is None else check_number("ymin", ymin, -np.inf),
        np.inf if ymax is None or ymax == np.inf else check_number("ymax", ymax, -np.inf),
    )


def _rows_of(fit: Any, newdata: Any) -> _Rows:
    sample = fit._state.sample
    if isinstance(fit, GLM):
        return _Rows(_pairs_of_means(fit), sample.weights * sample._scale, sample.clusters)
    if not isinstance(fit, DurationRegression):
        raise InputError(
            f"A {type(fit).__name__} has Harrell's concordance only in its own rows. Give it alone."
        )
    if newdata is None:
        return _Rows(fitted_pairs(fit), sample.weights * sample._scale, sample.clusters)
    if sample._weighted:
        raise InputError(
            "A weighted fit does not know the weights of newdata. Use fit.score(newdata, weights=...)."
        )
    pairs, used = pairs_in(fit, newdata)
    return _Rows(pairs, np.ones(used.sum()), None)


def _pairs_of_means(fit: Any) -> Pairs:
    """Pair a GLM's outcomes with its predictors. For a yes or no, this gives the area under the ROC curve."""
    if fit._categories is not None or np.any(fit._solution.likelihood.size != 1):
        raise InputError("concordance() needs a GLM with one number, or one yes or no, in each row.")
    likelihood = fit._solution.likelihood
    predictor = likelihood.predictor(fit._solution.coefficients.parameters)
    rising = np.sign(np.sum(likelihood.link.mean(predictor)[1]))
    # Rows with the same covariates must tie, whatever the order in which their terms were added.
    score = np.round(rising * predictor / (np.abs(predictor).max() or 1), 11)
    return Pairs.of(-score, likelihood.y, likelihood.y, None, None)


def _table(rows: _Rows) -> pd.DataFrame:
    estimate = Concordance(rows.pairs, rows.weights).estimate
    std_error = np.array([np.linalg.norm(rows.dfbeta())])
    low, high = limits(estimate, critical_value(0.95, np.inf) * std_error, "logit")
    return pd.DataFrame({"estimate": estimate, "std_error": std_error, "conf_low": low, "conf_high": high})


def _with_details(table: pd.DataFrame, parts: list[_Rows], influence: int, ranks: Any) -> pd.DataFrame:
    """Attach what R returns beside the estimates, as lists, which pandas can copy and compare."""
    if influence or len(parts) > 1:
        dfbeta = np.column_stack([rows.dfbeta() for rows in parts])
        if influence:
            table.attrs["dfbeta"] = (dfbeta if len(parts) > 1 else dfbeta[:, 0]).tolist()
        if len(parts) > 1:
            table.attrs["var"] = (dfbeta.T @ dfbeta).tolist()
    if ranks is not None:
        table.attrs["ranks"] = ranks.to_dict("list")
    return table

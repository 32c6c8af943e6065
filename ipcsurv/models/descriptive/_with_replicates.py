"""Standard errors for any function of the rows and their weights."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import count, few
from ipcsurv._help import shared_help
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError, VarianceWarning
from ipcsurv.inference import DegreesOfFreedom, FitState, Inputs, Variance
from ipcsurv.models.descriptive._domains import domains
from ipcsurv.models.descriptive._survey_table import SurveyTable, summarised
from ipcsurv.survey import ReplicateDesign
from ipcsurv.variance import Replicate, Statistic

Function = Callable[[pd.DataFrame, Floats], Any]


@shared_help
def with_replicates(
    function: Function,
    data: Any = None,
    *,
    design: Any = None,
    dropout: Any = None,
    wave: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    subset: Any = None,
    variance: Variance = "jackknife",
    conf_level: float = 0.95,
    df: DegreesOfFreedom = None,
    context: Mapping[str, Any] | None = None,
) -> SurveyTable:
    """Give any estimate a standard error, by computing it again under each set of replicate weights.

    Each replicate redoes any calibration, and fits the dropout models again.

    Parameters
    ----------
    function : callable
        ``function(rows, weights)`` returns a number, an array, or a dict or Series of named numbers. It gets
        the same rows each time, and an array of their whole weights, on the scale that you gave. A row that a
        replicate leaves out has weight zero.
    data, design, dropout, wave, weights, freq_weights, subset, conf_level, df, context
    variance : {"jackknife", "bootstrap"} or engine
        A :class:`ReplicateDesign` uses its own weights. A function that moves in steps, as a median does,
        needs the bootstrap.

    Returns
    -------
    SurveyTable
        Its ``table`` has a row for each ``term``. Numbers with no names are called ``value``, or ``value1``,
        ``value2`` and so on.

    Examples
    --------
    >>> import numpy as np
    >>> def geometric_mean(rows, weights):
    ...     return np.exp(np.average(np.log(rows["pay"]), weights=weights))
    >>> result = with_replicates(geometric_mean, {"pay": [10, 20, 40, 80]})
    >>> result.table[["term", "estimate", "std_error"]].round(1)
        term  estimate  std_error
    0  value      28.3       13.1
    """
    if not callable(function):
        raise InputError(f"function must take the rows and their weights, but it is {function!r}.")
    if isinstance(design, ReplicateDesign) and isinstance(variance, str) and variance == "jackknife":
        variance = "replicate"
    inputs = Inputs(design, dropout, weights, freq_weights, subset, wave)
    options = {"variance": variance, "conf_level": conf_level, "df": df, "smooth": False}
    with domains("with_replicates", "~ 1", data, inputs, None, context, sums=True, **options) as found:
        frame, sample = found.rows.frame, found.sample
        rows = frame.data.take(frame.rows)
        first = _numbers(function(rows.copy(), sample.weights * sample._scale))
        statistic = _Function(
            function, rows, sample._scale, first.index, np.arange(len(first)), first.to_numpy()
        )
        _question(statistic, found.state)
        table = found.state.estimates(first.index.to_frame(index=False), statistic, "linear")
        facts = {"Formula": "", "Function": getattr(function, "__name__", type(function).__name__)}
        return SurveyTable(*summarised(found, "Estimates", table, statistic, first.index, facts=facts))


def _numbers(result: Any) -> pd.Series:
    """Return what a user's function gave, as named numbers."""
    named = isinstance(result, Mapping | pd.Series)
    try:
        values = np.asarray(list(result.values()) if isinstance(result, Mapping) else result, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if result is None or values.ndim > 1 or not values.size:
        raise InputError(
            "The function must return a number, a flat array, or a dict or Series of numbers, but it "
            f"returned a {type(result).__name__}. Flatten a table with stack() or ravel()."
        )
    usual = [f"value{k + 1}" for k in range(values.size)] if values.size > 1 else ["value"]
    names = pd.Index(list(map(str, result.keys())) if named else usual, name="term")
    if not names.is_unique:
        raise InputError(f"The function returned {few(names[names.duplicated()])} twice. Give each a name.")
    return pd.Series(values.ravel(), names)


@dataclass(eq=False, repr=False)
class _Function(Statistic):
    """Some ``entries`` of the numbers that a function returns under these ``names``."""

    function: Function
    rows: pd.DataFrame
    scale: float
    names: pd.Index
    entries: Ints
    estimate: Floats

    def reestimate(self, weights: Floats) -> Floats:
        return np.array([self._under(column * self.scale) for column in weights.T])

    def _under(self, weights: Floats) -> Floats:
        try:
            with np.errstate(divide="ignore", invalid="ignore"):
                found = _numbers(self.function(self.rows.copy(), weights))
        except (ArithmeticError, np.linalg.LinAlgError):
            return np.full(len(self.entries), np.nan)
        if self.names[0] in ("value", "value1") and len(found) != len(self.names):
            raise InputError(
                f"The function returned {count(len(self.names), 'number')} for the sample, but {len(found)} "
                "for a replicate. Return them by name, as a dict or a Series."
            )
        return found.reindex(self.names).to_numpy()[self.entries]

    def take(self, entries: Ints) -> "_Function":
        own = self.entries[entries], self.estimate[entries]
        return _Function(self.function, self.rows, self.scale, self.names, *own)


def _question(statistic: _Function, state: FitState) -> None:
    """Warn of a function that ignores the weights, or that the jackknife does not suit."""
    weights, engine = state.sample.weights, state.engine
    noise = np.random.default_rng(0).normal(size=len(weights))
    # The second of two small changes is compared with the first, which may have broken an exact tie.
    near, nearer, *far = statistic.reestimate(weights[:, None] * np.exp(np.outer(noise, [2e-7, 1e-7, 1, -3])))
    moves = (np.array(far) != statistic.estimate).any(axis=0)
    if not moves.any():
        warn(
            "The function gave the same answer under very different weights, so its standard error may be "
            "zero. See that it uses its second argument, and not a column of weights in the rows.",
            VarianceWarning,
        )
    jackknife = isinstance(engine, Replicate) and engine._replicates(state.sample).type.startswith(("j", "J"))
    if jackknife and (steps := moves & (near == nearer)).any():
        warn(
            f"{few(statistic.names[steps])} moves in steps as the weights change, as a quantile does, and "
            "the jackknife is unreliable for that. Use variance='bootstrap', or quantiles().",
            VarianceWarning,
        )

"""A user's own statistic, under any design, dropout weights and engine."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import count
from ipcsurv._help import shared_help
from ipcsurv._types import Floats
from ipcsurv.exceptions import InputError, VarianceError
from ipcsurv.inference import DegreesOfFreedom, Inputs, Variance, sampled
from ipcsurv.numerics import Dense, Influence
from ipcsurv.report import Summary
from ipcsurv.variance import Sample, Statistic


@shared_help
def with_statistic(
    statistic: Callable[[pd.DataFrame, Floats], Statistic],
    data: Any = None,
    *,
    design: Any = None,
    dropout: Any = None,
    spells: str | None = None,
    weights: Any = None,
    freq_weights: Any = None,
    subset: Any = None,
    names: Sequence[Any] | None = None,
    variance: Variance = "auto",
    conf_level: float = 0.95,
    df: DegreesOfFreedom = None,
    context: Mapping[str, Any] | None = None,
) -> Summary:
    """Give a :class:`~ipcsurv.variance.Statistic` of your own its standard errors. See :ref:`own-statistic`.

    Parameters
    ----------
    statistic : callable
        ``statistic(rows, weights)`` returns the statistic, so it is usually your class. It is given the rows
        that have a positive weight, and the product of all their weights, on the scale that you gave.
    data, design, dropout
        Stabilised dropout weights are used without their numerator.
    weights, freq_weights, subset
    spells : str, optional
        The rows' ``Surv()`` or ``Interval()``, if they are spells and not answers at interviews. It decides
        which dropout weights suit them.
    names : list, optional
        A label for each estimate. By default they are numbered from zero.
    variance
        A statistic with no ``influence`` has the bootstrap by default. One that has it takes the sandwich
        over independent rows as its model-based variance.
    conf_level, df, context

    Returns
    -------
    Summary
        Its ``table`` has a row for each ``term``.
    """
    if isinstance(statistic, Statistic) or not callable(statistic):
        raise InputError(
            "statistic must make the Statistic from the rows and their weights. Pass the class itself, "
            "as in with_statistic(MyStatistic, data)."
        )
    inputs, formula = Inputs(design, dropout, weights, freq_weights, subset), f"{spells or ''} ~ 1"
    with sampled(
        formula, data, inputs, variance=False, conf_level=conf_level, df=df, context=context
    ) as rows:
        frame, sample = rows.frame, rows.state.sample
        checked = _Checked(statistic(frame.data.take(frame.rows), sample.weights * sample._scale), sample)
        labels = pd.Index(range(len(checked.estimate)) if names is None else names, name="term")
        if len(labels) != len(checked.estimate):
            raise InputError(
                f"names has {len(labels)} labels for {count(len(checked.estimate), 'estimate')}."
            )
        rows = rows.under(variance, checked._is_smooth())
        table = rows.state.estimates(labels.to_frame(index=False), checked, "linear")
        return rows.summary("Estimates", table, {"Formula": spells or ""}, lambda: (checked, labels))


class _Checked(Statistic):
    """Holds a user's statistic to the contract, and gives it weights on their own scale."""

    def __init__(self, own: Any, sample: Sample) -> None:
        if not isinstance(own, Statistic) or np.ndim(getattr(own, "estimate", 0)) != 1:
            raise InputError(
                f"statistic gave a {type(own).__name__}, but must give an ipcsurv.variance.Statistic "
                "whose attribute estimate is a vector."
            )
        self._own, self._scale, self._weights = own, sample._scale, sample.weights
        self.estimate = np.asarray(own.estimate, dtype=float)
        if not np.allclose(self.reestimate(sample.weights[:, None])[0], self.estimate, 1e-4, equal_nan=True):
            raise VarianceError(
                f"{type(own).__name__}.reestimate does not give back its estimate under the sample's own "
                "weights. Compute both in the same way, from the weights that it is given."
            )

    def _shaped(self, method: str, values: Any, rows: int) -> Floats:
        if np.shape(values) != (shape := (rows, len(self.estimate))):
            raise VarianceError(
                f"{type(self._own).__name__}.{method} returned shape {np.shape(values)}, not {shape}."
            )
        return np.asarray(values, dtype=float)

    def reestimate(self, weights: Floats) -> Floats:
        return self._shaped("reestimate", self._own.reestimate(weights * self._scale), weights.shape[1])

    def _is_smooth(self) -> bool:
        return self._own._is_smooth()

    def _influence(self) -> Influence:
        return Dense(self._shaped("influence", self._own.influence(), len(self._weights)))

    def _model_covariance(self) -> Floats:
        values = self._influence().to_array()
        return values.T @ (values / self._weights[:, None])

"""The rows of a call to survival's functions, and its rules for choosing a robust variance."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError, VarianceError, VarianceWarning
from ipcsurv.formula import ModelFrame, formula_text, model_frame
from ipcsurv.inference import Estimator, subset_mask
from ipcsurv.r._arguments import check_flags, choose
from ipcsurv.r._expressions import (
    Context,
    event_values,
    expression,
    has_special,
    per_row,
    surv_arguments,
    surv_type,
    with_term,
)
from ipcsurv.regression import Regression
from ipcsurv.survey import Design
from ipcsurv.tables import as_floats, as_frame
from ipcsurv.variance import ModelBased

E = TypeVar("E", bound=Estimator)
#: R's weights are not ``freq_weights``, which would also count in Efron's correction for ties.
FACE_VALUE = ModelBased(rescale=False)


def read_table(data: Any) -> pd.DataFrame:
    """Return ``data`` as a table. R would look in the workspace without it, but Python cannot."""
    if data is None:
        raise InputError("data is needed: a formula in quotes can only name the columns of a table.")
    if isinstance(data, Design):
        raise InputError("data is a design. Use svykm(), svycoxph(), svysurvreg() or svylogrank().")
    return as_frame(data)


@dataclass
class Cases:
    """A formula with the arguments that choose and weight its rows. ``options`` go to ``model_frame``."""

    formula: str
    table: pd.DataFrame
    weights: Any
    subset: Any
    na_action: Any
    context: Context
    options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.formula = formula_text(self.formula)
        # Given as values, the weights stay among the columns that "." stands for, as they do in R.
        if self.weights is not None:
            self.weights = per_row(self.weights, self.table, "weights", self.context)

    @property
    def keep(self) -> Bools:
        if self.subset is None:
            return np.ones(len(self.table), dtype=bool)
        return subset_mask(self.table, self.subset, self.context)

    @cached_property
    def frame(self) -> ModelFrame:
        """The rows that the fit will use. Only the rules that need them pay for evaluating it twice."""
        keep = self.keep if self.weights is None else self.keep & (self._weight_values() != 0)
        return model_frame(self.formula, self.table, context=self.context, keep=keep, **self.options)

    def _weight_values(self) -> Floats:
        return as_floats(self.weights, "weights")

    def has_states(self) -> bool:
        """Say whether the event is the state that a row ends in: a factor, or of ``type = "mstate"``."""
        event = surv_arguments(self.formula).get("event")
        if event is None:
            return False
        if surv_type(self.formula) == "mstate":
            return True
        return isinstance(event_values(event, self.table, self.context).dtype, pd.CategoricalDtype)

    def has(self, special: str) -> bool:
        return has_special(self.formula, special, self.context)

    def has_fractional_weights(self) -> bool:
        if self.weights is None:
            return False
        fractional = self._weight_values() % 1 > 0
        return bool(fractional.any() and (fractional.all() or fractional[self.frame.rows].any()))

    def people(self, id: Any) -> Ints:
        """Number the values of ``id`` in the rows used."""
        codes = pd.factorize(per_row(id, self.table, "id", self.context))[0][self.frame.rows]
        if (codes < 0).any():
            raise InputError(f"id is missing in {at_rows(self.frame.rows[codes < 0])}. Fill in these values.")
        return codes

    def choose_variance(self, robust: bool | None, cluster: Any, id: Any = None, *, usual: bool) -> Any:
        """Return R's engine, and put any clusters in the formula.

        Unless ``robust`` says otherwise, it is the sandwich if that is ``usual`` for the call, if there are
        clusters, or if an ``id`` has several events.
        """
        clustered = cluster is not None or self.has("cluster")
        repeated = False
        if id is not None:
            people = self.people(id)
            repeated = any((np.bincount(people, r.status > 0) > 1).any() for r in self.frame.responses)
        if robust is None:
            robust = usual or clustered or repeated
        check_flags(robust=robust)
        if not robust:
            if clustered:
                warn("With robust=False the clusters play no part in the variance.", VarianceWarning)
            return "model" if self.weights is None else FACE_VALUE
        if cluster is not None or (id is not None and not clustered):
            self.add_cluster(id if cluster is None else cluster)
        return "robust"

    def require_people(self, cluster: Any, id: Any) -> None:
        """Refuse a sandwich over rows that may be parts of one person's time."""
        known = cluster is not None or id is not None or self.has("cluster")
        if not known and "start" in surv_arguments(self.formula):
            raise VarianceError(
                "A robust variance for (start, stop] rows needs id= or cluster=, to say whose rows they are."
            )

    def add_cluster(self, spec: Any) -> None:
        special = "survival::cluster" if "cluster" in (self.context or {}) else "cluster"
        if not isinstance(spec, str):
            self.context = {**(self.context or {}), ".cluster": per_row(spec, self.table, "cluster")}
            spec = ".cluster"
        self.formula = with_term(self.formula, f"{special}({expression(spec, self.table).text})")

    def fit(self, estimator: type[E], weights_as: str = "weights", **options: Any) -> E:
        """Fit an estimator with these options."""
        remedy = {"na.pass": "A fit cannot use a row with a missing value. Use 'na.omit'."}
        action = choose("na_action", self.na_action, ("na.omit", "na.exclude", "na.fail"), remedy)
        if action == "na.fail":
            refuse_incomplete(self.frame.incomplete, list(self.frame.missing))
        model = estimator(self.formula, context=self.context, **options)
        model.fit(self.table, subset=self.subset, **{weights_as: self.weights})
        if isinstance(model, Regression):
            model._take_weights_at_face_value()
        return model


def refuse_incomplete(rows: Ints, names: list[str]) -> None:
    """Carry out ``na.fail``."""
    if len(rows):
        raise InputError(
            f"na_action='na.fail', and there are missing values of {few(names)} in {at_rows(rows)}. "
            "Fill them in, or use 'na.omit'."
        )

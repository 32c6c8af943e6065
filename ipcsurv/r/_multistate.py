"""R's way of giving multi-state data, which ``survfit`` and ``coxph`` share."""

from typing import Any

from ipcsurv._checks import few
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Factor, Scope, as_factor
from ipcsurv.models.multistate import MultiStateCox
from ipcsurv.r._cases import Cases
from ipcsurv.r._expressions import per_row, surv_arguments


def coxph_moves(
    cases: Cases, ties: str, robust: bool | None, cluster: Any, id: Any, istate: Any, **refused: Any
) -> MultiStateCox:
    """Carry out ``coxph`` for an event that is a factor. ``refused`` holds arguments that must be absent."""
    if given := [name for name, value in refused.items() if value is not None]:
        raise InputError(
            f"A multi-state coxph() does not support {few(given)}. Fit one move at a time, on the rows in "
            'its first state, as in Surv(start, stop, event == "job").'
        )
    if id is None and "start" in surv_arguments(cases.formula):
        raise InputError("A multi-state coxph() needs id=, to say whose (start, stop] rows these are.")
    censored = censoring_level(cases)
    cases.options = {"baseline": True, "multistate": True, "censored": censored}
    variance = cases.choose_variance(robust, cluster, id, usual=True)
    columns = history_columns(cases, id, istate)
    return cases.fit(MultiStateCox, censored=censored, ties=ties, variance=variance, **columns)


def censoring_level(cases: Cases) -> Any:
    """Return the first level of the event if there are competing risks, and otherwise ``None``."""
    node = surv_arguments(cases.formula).get("event")
    if node is None:
        return None
    event = Scope(cases.table, cases.context).value(node)
    if isinstance(event, Factor) and event.text:
        raise InputError(
            f"The event {node.label} is text, with the values {few(event.labels)}. For one kind of event, "
            f"compare it with ==. For competing risks, write factor({node.text}, levels = c(...)) with the "
            "value that means censoring first."
        )
    return next(iter(as_factor(event).levels.tolist()), None) if cases.has_states() else None


def history_columns(cases: Cases, id: Any, istate: Any) -> dict[str, Any]:
    """Return the ``id`` and ``state`` of a multi-state estimator. Expressions become columns of the table."""
    names: dict[str, Any] = {}
    for role, spec in {"id": id, "state": istate}.items():
        if spec is None or (isinstance(spec, str) and spec in cases.table):
            names[role] = spec
        else:
            names[role] = f"({role})"
            cases.table = cases.table.assign(
                **{names[role]: per_row(spec, cases.table, role, cases.context).array}
            )
    return names

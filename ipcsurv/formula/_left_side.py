"""The left side of a formula: ``Surv()``, one or two ``Interval()``, or a plain outcome."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ipcsurv._checks import check_option, few
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula._call import Site, apply
from ipcsurv.formula._evaluate import Scope
from ipcsurv.formula._events import competing_events, single_event
from ipcsurv.formula._response import Checker, Response, Times
from ipcsurv.formula._right_side import Variable
from ipcsurv.formula._syntax import Node, quote
from ipcsurv.formula._values import (
    Factor,
    Logical,
    Matrix,
    Value,
    as_numbers,
    one_number,
    one_string,
    question_twins,
    take,
)

_TYPES = ("right", "counting", "left", "interval", "interval2", "mstate")


@dataclass(frozen=True)
class ResponseOptions:
    censored: Any = None
    multistate: bool = False
    negative_times: bool = False
    merge_times: bool = True


class Pending(NamedTuple):
    """A response before rows are chosen: the variables that a row must have, and how to build it.

    ``start``, ``ends`` and ``event`` are the expressions for the time of entry, the event's time and itself.
    """

    required: dict[str, Value]
    build: Callable[[Ints], Response]
    start: Node | None = None
    ends: tuple[Node, ...] = ()
    event: Node | None = None


class _Argument(NamedTuple):
    name: str
    value: Value
    node: Node | None = None


def response_nodes(left: Node | None) -> tuple[Node, ...]:
    """Return the calls that make up the left side, or none if it is absent or a plain outcome."""
    if left is None:
        return ()
    left = left.ungrouped()
    nodes = left.args if left.kind == "chain" and set(left.tags) == {"+"} else (left,)
    return nodes if all(node.calls("Surv", "Interval") for node in nodes) else ()


def read_outcome(node: Node, scope: Scope, any_kind: bool) -> Value:
    """Read a left side that is no duration: a number, or with ``any_kind`` a factor or ``cbind()`` too."""
    if any_kind and node.calls("cbind") and node.args:
        columns = [as_numbers(scope.variable(arg), f"In {node.text}, {arg.text}") for arg in node.args]
        return Matrix(np.column_stack(columns), tuple(arg.label for arg in node.args))
    value = scope.variable(node)
    if any_kind:
        return value
    if isinstance(value, Factor) and set(value.compact().by_code) not in ({"0", "1"}, {"0"}):
        raise FormulaError(
            f"The left side, {node.label}, has the values {few(value.labels)}. Say which one counts, as in "
            + " or ".join(f"{node.text} == {quote(label)}" for label in value.labels[:3] or ["yes"])
            + ". A duration needs Surv(time, event)."
        )
    return as_numbers(value, "The left side")


@dataclass(frozen=True, eq=False)
class Outcome:
    """A plain left side over the rows used: numbers, the columns of a matrix, or codes into ``levels``.

    True and false are 1 and 0, and ``logical``. ``levels`` holds only those that occur, and they are
    ``alphabetical`` if nothing else gave them an order.
    """

    label: str
    values: Floats
    levels: tuple[str, ...] | None = None
    alphabetical: bool = False
    logical: bool = False

    @classmethod
    def of(cls, variable: Variable, rows: Ints | None) -> "Outcome":
        label, value = variable.node.label, variable.value
        if not isinstance(value, Factor):
            return cls(label, variable.numbers(rows), logical=isinstance(value, Logical))
        (factor,) = variable.factors(rows).values()
        question_twins(factor, repr(label))
        return cls(
            label,
            factor.codes.astype(float),
            tuple(factor.labels),
            factor.alphabetical and not factor.by_code,
        )


def read_response(node: Node, scope: Scope, options: ResponseOptions) -> Pending:
    values = scope.arguments(node)
    given = [None if v is None else _Argument(a.label, v, a) for a, v in zip(node.args, values, strict=True)]
    try:
        return apply(
            _surv if node.value == "Surv" else _interval,
            _Call(**vars(scope.site(node)), options=options),
            given,
        )
    except FormulaError as error:
        raise FormulaError(f"In {node.text[:200]}: {error}") from None


@dataclass(frozen=True)
class _Call(Site):
    options: ResponseOptions

    def checker(self, rows: Ints) -> Checker:
        return Checker(self.node.text, rows, self.options.negative_times, self.options.merge_times)

    def per_row(self, argument: _Argument) -> Any:
        """Return a value for each row. A constant, as in ``Surv(time, 1)``, is repeated."""
        value, n = argument.value, len(self.keep)
        if len(value) not in (1, n):
            raise FormulaError(f"{argument.name} has {len(value):,} values for {n:,} rows.")
        return value if len(value) == n else take(value, np.zeros(n, dtype=np.intp))

    def times(self, argument: _Argument, origin: Floats | None = None) -> Times:
        value = self.per_row(argument)
        if isinstance(value, Logical) and not np.isnan(value.values).all():
            raise FormulaError(f"{argument.name} is logical, so it cannot be a time. The event comes last.")
        values = as_numbers(value, f"the time {argument.name!r}")
        return Times(argument.name, values if origin is None else values - origin, argument.node)


def _rows_of(times: Times, rows: Ints) -> Times:
    return Times(times.name, take(times.values, None if len(rows) == len(times.values) else rows))


def _surv(
    call: _Call,
    time: _Argument,
    time2: _Argument | None = None,
    event: _Argument | None = None,
    type: _Argument | None = None,
    origin: _Argument | None = None,
) -> Pending:
    three = time2 is not None and event is not None
    kind = ("counting" if three else "right") if type is None else one_string(type.value, "type")
    check_option("type", kind, _TYPES)
    if kind == "mstate":
        if not call.options.multistate:
            raise FormulaError("This model has one kind of event. CumulativeIncidence takes several.")
        kind = "counting" if three else "right"
    zero = None if origin is None else np.array([one_number(origin.value, "origin")])
    first = call.times(time, zero)
    if kind in ("right", "left") and not three:
        event = event or time2 or _Argument("1", np.ones(1))
        return _right(call, None, first, event) if kind == "right" else _left_censored(call, first, event)
    if time2 is not None and kind == "interval2" and event is None:
        return _between(call, None, first, call.times(time2, zero))
    if time2 is not None and event is not None and kind in ("counting", "interval"):
        second = call.times(time2, zero)
        return (
            _right(call, first, second, event) if kind == "counting" else _coded(call, first, second, event)
        )
    wanted = {"counting": "start, stop, event", "interval": "time, time2, event", "interval2": "left, right"}
    raise FormulaError(f'With type = "{kind}" the arguments are {wanted.get(kind, "time, event")}.')


def _interval(call: _Call, left: _Argument, right: _Argument, entry: _Argument | None = None) -> Pending:
    return _between(call, None if entry is None else call.times(entry), call.times(left), call.times(right))


def _right(call: _Call, start: Times | None, stop: Times, event: _Argument) -> Pending:
    events = call.per_row(event)

    def build(rows: Ints) -> Response:
        if call.options.multistate:
            status, causes, read = competing_events(call, event.name, events, rows, call.options.censored)
        else:
            (status, read), causes = single_event(call, event.name, events, rows), ()
        if event.node is None or not any(event.node.names()):
            read = "every row" if status.all() else "no row"
        elif isinstance(events, Logical) and event.node.kind != "name" and not causes:
            read = event.name
        begins = None if start is None else _rows_of(start, rows)
        response = call.checker(rows).right_censored(begins, _rows_of(stop, rows), status, causes)
        return replace(response, event=read)

    times = [stop] if start is None else [start, stop]
    required = {**{each.name: each.values for each in times}, event.name: events}
    return Pending(required, build, start and start.node, _nodes(stop), event.node)


def _nodes(*times: Times) -> tuple[Node, ...]:
    return tuple(each.node for each in times if each.node is not None)


def _between(call: _Call, entry: Times | None, left: Times, right: Times) -> Pending:
    def build(rows: Ints) -> Response:
        begins = None if entry is None else _rows_of(entry, rows)
        return call.checker(rows).interval_censored(begins, _rows_of(left, rows), _rows_of(right, rows))

    required: dict[str, Value] = {} if entry is None else {entry.name: entry.values}
    if not call.fitting:
        required[call.node.text] = np.fmin(left.values, right.values)
    return Pending(required, build, entry and entry.node, _nodes(left, right))


def _left_censored(call: _Call, time: Times, event: _Argument) -> Pending:
    events = call.per_row(event)

    def build(rows: Ints) -> Response:
        checker, right = call.checker(rows), _rows_of(time, rows)
        checker.finite(right)
        left = np.where(single_event(call, event.name, events, rows)[0], right.values, -np.inf)
        return checker.interval_censored(None, Times(time.name, left), right)

    return Pending({time.name: time.values, event.name: events}, build, None, _nodes(time))


def _coded(call: _Call, time: Times, time2: Times, event: _Argument) -> Pending:
    """Read ``type = "interval"``, in which the second time counts only where the event is 3."""
    codes = as_numbers(call.per_row(event), "the event")

    def build(rows: Ints) -> Response:
        checker, first, code = call.checker(rows), _rows_of(time, rows), codes[rows]
        checker.finite(first)
        checker.refuse(
            ~np.isin(code, (0, 1, 2, 3)),
            f"{event.name} is not 0, 1, 2 or 3",
            "These stand for right-censored, exact, left-censored and interval-censored.",
        )
        left = np.where(code == 2, -np.inf, first.values)
        right = np.select([code == 0, code == 3], [np.inf, time2.values[rows]], first.values)
        return checker.interval_censored(None, Times(time.name, left), Times(time2.name, right))

    needed = np.where(codes == 3, time2.values, 0.0)
    return Pending(
        {time2.name: needed, time.name: time.values, event.name: codes}, build, None, _nodes(time, time2)
    )

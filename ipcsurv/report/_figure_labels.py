"""``labels=`` for figures. While a figure is drawn, the labels reach whatever writes its legend and axes."""

import functools
import inspect
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any, TypeVar

from ipcsurv.tables import Labels

Drawn = TypeVar("Drawn")
_CURRENT: ContextVar[Labels | None] = ContextVar("labels", default=None)


def figure_labels() -> Labels:
    """Return the labels of the figure that is being drawn."""
    return _CURRENT.get() or Labels()


def labelled(plot: Callable[..., Drawn]) -> Callable[..., Drawn]:
    """Give a plotting method the ``labels=`` of tables, above those that came with its object's data.

    A method that declares ``labels`` is handed them too if they might name its lines one by one.
    """
    signature = inspect.signature(plot)
    declared = "labels" in signature.parameters

    @functools.wraps(plot)
    def draw(self: Any, *args: Any, labels: Any = None, **options: Any) -> Drawn:
        in_order = declared and labels is not None and not Labels.is_source(labels)
        if declared and (in_order or isinstance(labels, Mapping)):
            options["labels"] = labels
        defaults = getattr(getattr(self, "_state", None), "labels", None) or getattr(self, "_labels", None)
        outer = _CURRENT.get() if labels is None else None
        token = _CURRENT.set(outer or Labels.read(None if in_order else labels, defaults))
        try:
            return plot(self, *args, **options)
        finally:
            _CURRENT.reset(token)

    if not declared:
        added = inspect.Parameter("labels", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Any)
        parameters = sorted([*signature.parameters.values(), added], key=lambda each: each.kind)
        draw.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return draw

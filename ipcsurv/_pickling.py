"""Pickles that record the version of ipcsurv that wrote them, and that no other version will load."""

from typing import Any, TypeVar

from ipcsurv import _version
from ipcsurv.exceptions import InputError

Kind = TypeVar("Kind", bound=type)


def versioned(kind: Kind) -> Kind:
    """Make the pickles of a class and its heirs record the version."""
    for name, method in (("__reduce__", _reduce), ("__setstate__", _restore)):
        setattr(kind, name, method)
    return kind


class _Stamp:
    """Checks the version as it is loaded. That comes before the class is looked for, which may have moved."""

    def __reduce__(self) -> tuple[Any, ...]:
        return check_version, (_version.__version__,)


# Pickles name this function and the next, so both must keep their names and their module.
def check_version(written_by: str) -> None:
    """Refuse a pickle from another version."""
    if written_by != _version.__version__:
        raise InputError(
            f"This pickle was written by ipcsurv {written_by}, and this is ipcsurv {_version.__version__}. A "
            f"pickle is for the version that wrote it. Run the analysis again, or install {written_by} and "
            "save the tables that you need."
        )


def blank(stamp: Any, kind: type) -> Any:
    """Return an object with no state yet."""
    return object.__new__(kind)


def _reduce(self: Any) -> tuple[Any, ...]:
    return blank, (_Stamp(), type(self)), (self.__getstate__() or {},)


def _restore(self: Any, state: Any) -> None:
    if not isinstance(state, tuple):
        check_version("0.1.0")  # It alone wrote no version.
    vars(self).update(state[0])

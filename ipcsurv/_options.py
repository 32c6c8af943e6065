"""The methods of an object whose constructor only stores options, and whose fitted state ends in ``_``.

``Estimator`` and ``DropoutModel`` adopt them by assignment, which spares every estimator a base class.
"""

import functools
import inspect
from typing import Any, TypeVar

from ipcsurv._checks import suggest
from ipcsurv.exceptions import InputError, NotFittedError

Model = TypeVar("Model")


class ConstructorSignature:
    """A class's ``__signature__``. Without it, help() and editors would show that of ``__new__``."""

    def __get__(self, instance: Any, kind: type) -> inspect.Signature:
        return _signature(kind)


@functools.cache
def _signature(kind: Any) -> inspect.Signature:
    return inspect.Signature(list(inspect.signature(kind.__init__).parameters.values())[1:])


def _defaults(kind: type) -> dict[str, Any]:
    return {name: parameter.default for name, parameter in _signature(kind).parameters.items()}


def check_names(kind: Any, names: dict[str, Any]) -> None:
    """Refuse an unknown option, and suggest the one that was meant."""
    known = _defaults(kind)
    for name in names.keys() - known.keys():
        # Any two short names look alike, so 'id' would be sent to 'df'.
        hint = suggest(name, known if len(name) > 2 else ()) or f" Its options are {', '.join(known)}."
        if name in inspect.signature(kind.fit).parameters:
            hint = " Pass it to fit()."
        raise InputError(f"{kind.__name__} has no option {name!r}.{hint}")


def get_params(self: Any, deep: bool = True) -> dict[str, Any]:
    """Return the constructor's options by name."""
    return {name: getattr(self, name) for name in _defaults(type(self))}


def set_params(self: Model, **options: Any) -> Model:
    """Change options. They take effect at the next ``fit``."""
    check_names(type(self), options)
    vars(self).update(options)
    return self


def forget(self: Any) -> None:
    """Drop all fitted state, so that a fit that fails cannot leave an old answer behind."""
    kept = _defaults(type(self))
    for name in [name for name in vars(self) if name not in kept]:
        # scikit-learn's meta-estimators attach state of their own around a call to fit.
        if not name.startswith(("_parent_callback", "_skl", "_metadata_request")):
            delattr(self, name)


def is_fitted(self: Any) -> bool:
    return any(name.endswith("_") and not name.startswith("_") for name in vars(self))


def check_fitted(self: Any) -> None:
    if not is_fitted(self):
        raise NotFittedError(f"This {type(self).__name__} is not fitted. Call fit() first.")


def show(self: Any) -> str:
    """Write the call that makes the object, and beneath it the object's ``_describe_fit()``."""
    shown = []
    for position, (name, default) in enumerate(_defaults(type(self)).items()):
        value = repr(getattr(self, name))
        if value != repr(default):
            shown.append(value if position == 0 else f"{name}={value}")
    return f"{type(self).__name__}({', '.join(shown)})" + (
        f"\n{self._describe_fit()}" if is_fitted(self) else ""
    )

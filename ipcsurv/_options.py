"""The base of whatever is fitted, with scikit-learn's conventions. Only its own hooks import scikit-learn."""

import copy
import functools
import inspect
from abc import ABC, abstractmethod
from typing import Any, Self

from ipcsurv._checks import check_option, suggest
from ipcsurv._pickling import versioned
from ipcsurv.exceptions import InputError, NotFittedError


class _ConstructorSignature:
    """A class's ``__signature__``. Without it, help() and editors would show that of ``__new__``."""

    def __get__(self, instance: Any, kind: type) -> inspect.Signature:
        return _signature(kind)


@functools.cache
def _signature(kind: Any) -> inspect.Signature:
    return inspect.Signature(list(inspect.signature(kind.__init__).parameters.values())[1:])


@functools.cache
def _defaults(kind: type) -> dict[str, Any]:
    return {name: parameter.default for name, parameter in _signature(kind).parameters.items()}


def _check_names(kind: Any, names: dict[str, Any]) -> None:
    """Refuse an unknown option, and suggest the one that was meant."""
    known = _defaults(kind)
    for name in names.keys() - known.keys():
        # Any two short names look alike, so 'id' would be sent to 'df'.
        hint = suggest(name, known if len(name) > 2 else ()) or f" Its options are {', '.join(known)}."
        if name in inspect.signature(kind.fit).parameters:
            hint = " Pass it to fit()."
        raise InputError(f"{kind.__name__} has no option {name!r}.{hint}")


class _Learnt:
    def __get__(self, model: Any, kind: type) -> Any:
        if model is None:
            return self
        raise NotFittedError(f"This {kind.__name__} is not fitted. Call fit() first.")


def learnt() -> Any:
    """Declare an attribute that ``fit`` sets. Until then, reading it says that the model is not fitted."""
    return _Learnt()


@versioned
class Model(ABC):
    """An object whose constructor only stores options, and whose fitted state ends in ``_``."""

    __signature__ = _ConstructorSignature()
    _metadata_request: Any

    def __new__(cls, *args: Any, **options: Any) -> Self:
        _check_names(cls, options)
        return super().__new__(cls)

    @abstractmethod
    def _describe_fit(self) -> str:
        """Say in a line what was fitted."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's options by name."""
        return {name: getattr(self, name) for name in _defaults(type(self))}

    def set_params(self, **options: Any) -> Self:
        """Change options. They take effect at the next ``fit``."""
        _check_names(type(self), options)
        vars(self).update(options)
        return self

    def _forget(self) -> None:
        """Drop all fitted state, so that a fit that fails cannot leave an old answer behind."""
        kept = _defaults(type(self))
        for name in [name for name in vars(self) if name not in kept]:
            # scikit-learn's meta-estimators attach state of their own around a call to fit.
            if not name.startswith(("_parent_callback", "_skl", "_metadata_request")):
                delattr(self, name)

    def __sklearn_is_fitted__(self) -> bool:
        return any(name.endswith("_") and not name.startswith("_") for name in vars(self))

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted. Call fit() first.")

    def __repr__(self) -> str:
        """Write the call that makes the object, and beneath it the object's ``_describe_fit()``."""
        shown = []
        for position, (name, default) in enumerate(_defaults(type(self)).items()):
            value = repr(getattr(self, name))
            if value != repr(default):
                shown.append(value if position == 0 else f"{name}={value}")
        return f"{type(self).__name__}({', '.join(shown)})" + (
            f"\n{self._describe_fit()}" if self.__sklearn_is_fitted__() else ""
        )

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags

        inputs = InputTags(categorical=True, string=True, allow_nan=True)
        return Tags(estimator_type=None, target_tags=TargetTags(required=False), input_tags=inputs)

    def get_metadata_routing(self) -> Any:
        """Tell scikit-learn's metadata routing what to pass. By default ``fit`` takes all its keywords."""
        from sklearn.utils.metadata_routing import MetadataRequest

        if hasattr(self, "_metadata_request"):
            return copy.deepcopy(self._metadata_request)
        request = MetadataRequest(owner=type(self).__name__)
        for method in ("fit", "score"):
            for name in self._keywords(method):
                getattr(request, method).add_request(param=name, alias=method == "fit")
        if hasattr(self, "score"):
            # A Pipeline hands its last step sample_weight=None, which must have somewhere to go.
            request.score.add_request(param="sample_weight", alias=None)
        return request

    def set_fit_request(self, **requests: bool | str | None) -> Self:
        """Say which keywords scikit-learn routes to ``fit``: ``True``, ``False``, or another name for one."""
        return self._request("fit", requests)

    def set_score_request(self, **requests: bool | str | None) -> Self:
        """Say which keywords scikit-learn routes to ``score``. ``weights=True`` weights the held-out rows."""
        return self._request("score", requests)

    def _request(self, method: str, requests: dict[str, bool | str | None]) -> Any:
        routing = self.get_metadata_routing()
        if not hasattr(self, method):
            raise InputError(f"{type(self).__name__} has no {method}(). Give scikit-learn a scorer instead.")
        for name, alias in requests.items():
            check_option(f"{method}'s keyword", name, self._keywords(method))
            getattr(routing, method).add_request(param=name, alias=alias)
        self._metadata_request = routing
        return self

    def _keywords(self, method: str) -> list[str]:
        parameters = inspect.signature(getattr(self, method, lambda: None)).parameters.values()
        return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]

"""scikit-learn's parameter conventions, without importing scikit-learn."""

import copy
import inspect
from typing import Any, Self

from ipcsurv._checks import check_option, suggest
from ipcsurv.exceptions import InputError, NotFittedError


class Options:
    """A base for objects whose constructor only stores options, and whose fitted state ends in ``_``."""

    def __new__(cls, *args: Any, **options: Any) -> Self:
        cls._check_option_names(options)
        return super().__new__(cls)

    def __init_subclass__(cls) -> None:
        # Without this, help() and editors would show the signature of __new__.
        signature = inspect.signature(cls.__init__)
        parameters = list(signature.parameters.values())[1:]
        cls.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        return {name: p.default for name, p in cls.__signature__.parameters.items()}  # type: ignore[attr-defined]

    @classmethod
    def _check_option_names(cls, names: dict[str, Any]) -> None:
        known = cls._defaults()
        for name in names.keys() - known.keys():
            # Any two short names look alike, so 'id' would be sent to 'df'.
            hint = suggest(name, known if len(name) > 2 else ()) or f" Its options are {', '.join(known)}."
            if name in inspect.signature(getattr(cls, "fit", lambda: None)).parameters:
                hint = " Pass it to fit()."
            raise InputError(f"{cls.__name__} has no option {name!r}.{hint}")

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's options by name."""
        return {name: getattr(self, name) for name in self._defaults()}

    def set_params(self, **options: Any) -> Self:
        """Change options. They take effect at the next ``fit``."""
        self._check_option_names(options)
        vars(self).update(options)
        return self

    def _forget(self) -> None:
        """Drop all fitted state, so that a fit that fails cannot leave an old answer behind."""
        kept = self._defaults()
        for name in [name for name in vars(self) if name not in kept]:
            # scikit-learn's meta-estimators attach state of their own around a call to fit.
            if not name.startswith(("_parent_callback", "_skl", "_metadata_request")):
                delattr(self, name)

    def __sklearn_is_fitted__(self) -> bool:
        return any(name.endswith("_") and not name.startswith("_") for name in vars(self))

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted. Call fit() first.")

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
        """The same for ``score``. With ``weights=True`` the held-out rows are weighted too."""
        return self._request("score", requests)

    def _request(self, method: str, requests: dict[str, bool | str | None]) -> Self:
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

    def _describe_fit(self) -> str:
        return ""

    def __repr__(self) -> str:
        shown = []
        for position, (name, default) in enumerate(self._defaults().items()):
            value = repr(getattr(self, name))
            if value != repr(default):
                shown.append(value if position == 0 else f"{name}={value}")
        state = self._describe_fit() if self.__sklearn_is_fitted__() else ""
        return f"{type(self).__name__}({', '.join(shown)})" + (f"\n{state}" if state else "")

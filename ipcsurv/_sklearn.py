"""The methods that scikit-learn asks of an estimator. They alone import it."""

import copy
import inspect
from typing import Any, TypeVar

from ipcsurv._checks import check_option
from ipcsurv.exceptions import InputError

Model = TypeVar("Model")


def tags(self: Any) -> Any:
    from sklearn.utils import InputTags, Tags, TargetTags

    inputs = InputTags(categorical=True, string=True, allow_nan=True)
    return Tags(estimator_type=None, target_tags=TargetTags(required=False), input_tags=inputs)


def get_metadata_routing(self: Any) -> Any:
    """Tell scikit-learn's metadata routing what to pass. By default ``fit`` takes all its keywords."""
    from sklearn.utils.metadata_routing import MetadataRequest

    if hasattr(self, "_metadata_request"):
        return copy.deepcopy(self._metadata_request)
    request = MetadataRequest(owner=type(self).__name__)
    for method in ("fit", "score"):
        for name in _keywords(self, method):
            getattr(request, method).add_request(param=name, alias=method == "fit")
    if hasattr(self, "score"):
        # A Pipeline hands its last step sample_weight=None, which must have somewhere to go.
        request.score.add_request(param="sample_weight", alias=None)
    return request


def set_fit_request(self: Model, **requests: bool | str | None) -> Model:
    """Say which keywords scikit-learn routes to ``fit``: ``True``, ``False``, or another name for one."""
    return _request(self, "fit", requests)


def set_score_request(self: Model, **requests: bool | str | None) -> Model:
    """Say which keywords scikit-learn routes to ``score``. ``weights=True`` weights the held-out rows."""
    return _request(self, "score", requests)


def _request(self: Any, method: str, requests: dict[str, bool | str | None]) -> Any:
    routing = get_metadata_routing(self)
    if not hasattr(self, method):
        raise InputError(f"{type(self).__name__} has no {method}(). Give scikit-learn a scorer instead.")
    for name, alias in requests.items():
        check_option(f"{method}'s keyword", name, _keywords(self, method))
        getattr(routing, method).add_request(param=name, alias=alias)
    self._metadata_request = routing
    return self


def _keywords(model: Any, method: str) -> list[str]:
    parameters = inspect.signature(getattr(model, method, lambda: None)).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]

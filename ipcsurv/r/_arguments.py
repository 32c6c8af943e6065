"""R's way of matching arguments and their values, and the refusal of those that are not supported."""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar, cast

import numpy as np

from ipcsurv._checks import check_count, check_option, few, suggest
from ipcsurv.exceptions import InputError
from ipcsurv.survey import Design

F = TypeVar("F", bound=Callable[..., Any])
Control = Mapping[str, Any] | None

_TOLERANCES = ("eps", "toler_chol", "toler_inf", "rel_tolerance", "outer_max", "debug")
STORAGE = "It only decides what R stores, so leave it out."
TIMEFIX = "Times that are equal up to rounding are always merged."


def r_function(called: str | None = None, /, **refused: str) -> Callable[[F], F]:
    """Match keywords as R does, by any prefix that fits one name alone, and refuse those in ``refused``.

    ``refused`` gives the remedy for each. One that the signature lists, so that positions agree with R's,
    may be given its default. The others are those that R takes through ``...``. ``called`` is the name that
    the user typed, where one function serves several. A function that passes keywords on needs
    its own in full.
    """

    def decorate(function: F) -> F:
        name, signature = called or function.__name__, inspect.signature(function)
        parameters = signature.parameters
        passes_on = any(each.kind == each.VAR_KEYWORD for each in parameters.values())

        @functools.wraps(function)
        def matched(*args: Any, **keywords: Any) -> Any:
            known = dict.fromkeys([*parameters, *refused])
            # As in R, a name that is given in full is no longer a candidate for a prefix.
            free = [key for key in known if key not in keywords]
            full: dict[str, Any] = {}
            for key, value in keywords.items():
                if passes_on or key in known:
                    target = key.replace(".", "_")
                else:
                    target = _full_name(name, key, free, parameters)
                if target in full:
                    raise InputError(f"{name}() was given {target} twice, once as {key!r}.")
                if target in refused and target not in parameters:
                    raise InputError(f"{name}() does not support {target}. {refused[target]}")
                full[target] = value
            try:
                given = signature.bind(*args, **full).arguments
            except TypeError as error:
                raise InputError(f"In {name}({', '.join(parameters)}): {error}.") from None
            for key, value in given.items():
                if key in refused and not _is_default(value, default := parameters[key].default):
                    other = "" if default is None else f" other than {default!r}"
                    raise InputError(f"{name}() does not support {key}{other}. {refused[key]}")
            return function(*args, **full)

        return cast(F, matched)

    return decorate


def _full_name(
    function: str, key: str, free: Collection[str], parameters: Mapping[str, inspect.Parameter]
) -> str:
    plain = key.replace(".", "_")
    found = [plain] if plain in free else [name for name in free if name.startswith(plain)]
    # R's own list comes first. The keyword-only names are ours, or those of another of R's methods.
    own = [
        name
        for name in found
        if name in parameters and parameters[name].kind != inspect.Parameter.KEYWORD_ONLY
    ]
    found = own or found
    if len(found) > 1:
        raise InputError(f"In {function}(), {key!r} could be any of {few(found)}. Write it in full.")
    if not found:
        if longer := [name for name in parameters if name.startswith(plain)]:
            raise InputError(f"{function}() was given {longer[0]} twice, once as {key!r}.")
        hint = suggest(key, parameters) or f" Its arguments are {', '.join(parameters)}."
        if key in ("design", "dropout", "freq_weights", "variance"):
            hint = " Use the classes, such as ipcsurv.CoxPH, or for a design the svy functions."
        raise InputError(f"{function}() has no argument {key!r}.{hint}")
    return found[0]


def _is_default(value: Any, default: Any) -> bool:
    return value is None if default is None else np.array_equal(np.asarray(value, dtype=object), default)


def choose(name: str, value: Any, choices: Collection[str], refused: Mapping[str, str] | None = None) -> str:
    """Return the choice that ``value`` names or begins. ``refused`` holds R's others, with remedies."""
    refused = refused or {}
    if isinstance(value, str):
        begun = [choice for choice in (*choices, *refused) if choice.startswith(value)]
        value = begun[0] if len(begun) == 1 else value
        if value in refused:
            raise InputError(f"{name}={value!r} is not supported. {refused[value]}")
    check_option(name, value, choices)
    return value


def iteration_limit(control: Control, **given: Any) -> int | None:
    """Return the most steps that ``control`` or its arguments allow. Its tolerances change nothing."""
    if not isinstance(control, Mapping | None):
        raise InputError(f"control must be a dict, such as {{'iter_max': 50}}, not {control!r}.")
    settings = {str(key).replace(".", "_"): value for key, value in (control or {}).items()}
    for key in settings:
        check_option("A key of control", key, ("iter_max", "maxiter", "timefix", *_TOLERANCES))
    if not (settings.get("timefix", True) and given.get("timefix", True)):
        raise InputError(f"timefix=False is not supported. {TIMEFIX}")
    limits = [given.get("iter_max"), settings.get("iter_max"), settings.get("maxiter")]
    limits = [check_count("iter_max", limit, low=0) for limit in limits if limit is not None]
    if len(set(limits)) > 1:
        raise InputError(f"iter_max is given twice, as {few(limits)}. Give it once.")
    return limits[0] if limits else None


def check_flags(**flags: Any) -> None:
    """Refuse anything but true or false, such as the text ``"FALSE"``, which Python takes for true."""
    for name, value in flags.items():
        check_option(name, value, (True, False))


def check_design(design: Any) -> Design:
    """Return a design, and refuse anything else."""
    if not isinstance(design, Design):
        raise InputError(f"design must come from svydesign() or svrepdesign(), not {type(design).__name__}.")
    return design

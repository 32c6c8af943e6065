"""The families of a generalised linear model, one record each (McCullagh and Nelder 1989, chapter 2)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ipcsurv._checks import at_rows, few
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Outcome


class Observed(NamedTuple):
    """Each row's outcome as a mean of ``size`` observations, and what the summary says of it."""

    y: Floats
    size: Floats
    meaning: str = ""


@dataclass(frozen=True)
class Family:
    """What sets one family apart.

    ``links`` says what ``exp(coef)`` means under each, and the first is the default. ``read`` checks the left
    side, given the positions of its rows. ``variance`` returns the variance function and its slope, and
    ``deviance`` is NaN for a mean that is impossible. ``loglik`` takes the weights and the total deviance.
    """

    links: Mapping[str, str | None]
    read: Callable[[Outcome, Ints], Observed]
    variance: Callable[[Floats], tuple[Any, Any]]
    deviance: Callable[[Floats, Floats], Floats]
    loglik: Callable[[Observed, Floats, float], float]
    has_dispersion: bool


def _read_number(outcome: Outcome, rows: Ints) -> Observed:
    if outcome.levels is not None or outcome.values.ndim > 1:
        found = f"has the values {few(outcome.levels)}" if outcome.levels else "has several columns"
        raise InputError(
            f"The outcome {outcome.label} {found}, but this family needs one number in each row. "
            "For a yes or no, or successes and failures, use family='binomial'."
        )
    return Observed(outcome.values, np.ones(len(rows)))


def _constant_variance(mean: Floats) -> tuple[float, float]:
    return 1.0, 0.0


def _squared_error(y: Floats, mean: Floats) -> Floats:
    return (y - mean) ** 2


def _gaussian_loglik(observed: Observed, weights: Floats, deviance: float) -> float:
    n = weights.sum()
    return -n / 2 * (np.log(2 * np.pi * deviance / n) + 1)


def _read_binomial(outcome: Outcome, rows: Ints) -> Observed:
    label, values, levels = outcome.label, outcome.values, outcome.levels
    if values.ndim > 1:
        if values.shape[1] != 2:
            raise InputError(f"{label} must have two columns, as in cbind(successes, failures).")
        if (bad := ((values < 0) | (values != np.round(values))).any(axis=1)).any():
            raise InputError(
                f"{label} must count successes and failures, but is negative or not whole in "
                f"{at_rows(rows[bad])}. Correct these, or make them missing if they are codes for no answer."
            )
        size = values.sum(axis=1)
        return Observed(values[:, 0] / np.maximum(size, 1), size)
    if levels is not None and len(levels) > 2:
        raise InputError(
            f"The outcome {label} has the values {few(levels)}, but a binomial model needs two. "
            f'Say which one counts, as in {label} == "{levels[-1]}".'
        )
    if (bad := (values < 0) | (values > 1)).any():
        raise InputError(
            f"The outcome {label} has the values {few(np.unique(values))}, and is outside 0 to 1 in "
            f"{at_rows(rows[bad])}. Say which value counts, as in {label} == 1, and make codes for no answer "
            "missing. For counts, write cbind(successes, failures)."
        )
    counted = levels[-1] if levels else "TRUE" if outcome.logical else "1"
    is_share = bool(((values > 0) & (values < 1)).any())
    return Observed(values, np.ones(len(rows)), "" if is_share else f"the chance that {label} is {counted}")


def _binomial_variance(mean: Floats) -> tuple[Floats, Floats]:
    return mean * (1 - mean), 1 - 2 * mean


def _binomial_deviance(y: Floats, mean: Floats) -> Floats:
    both = special.rel_entr(y, mean) + special.rel_entr(1 - y, 1 - mean)
    return np.where((mean > 0) & (mean < 1), 2 * both, np.nan)


def _binomial_loglik(observed: Observed, weights: Floats, deviance: float) -> float:
    y, n = observed.y, observed.size
    saturated = -n * (special.entr(y) + special.entr(1 - y))
    if (n > 1).any():
        saturated -= np.log1p(n) + special.betaln(n * y + 1, n - n * y + 1)
    return weights @ saturated - deviance / 2


FAMILIES = {
    "gaussian": Family(
        {"identity": None, "log": "Ratio of means", "inverse": None},
        _read_number,
        _constant_variance,
        _squared_error,
        _gaussian_loglik,
        has_dispersion=True,
    ),
    "binomial": Family(
        {
            "logit": "Odds ratio",
            "probit": None,
            "cloglog": "Hazard ratio",
            "log": "Risk ratio",
            "identity": None,
        },
        _read_binomial,
        _binomial_variance,
        _binomial_deviance,
        _binomial_loglik,
        has_dispersion=False,
    ),
}

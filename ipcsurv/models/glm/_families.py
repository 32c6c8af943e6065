"""The families of a generalised linear model and their links. A family for one mean is one record."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ipcsurv._checks import at_rows, few
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula import ModelFrame, Outcome
from ipcsurv.numerics import LINKS, Link
from ipcsurv.tables import suspect_codes

#: Loading statsmodels takes longer than most fits, so it supplies only the rarer links.
_BORROWED = {"cauchit": ("Cauchy", "logit"), "loglog": ("LogLog", "logit"), "sqrt": ("Sqrt", "positive")}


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
    ``kurtosis`` is the outcome's excess kurtosis, over the dispersion.
    """

    links: Mapping[str, str | None]
    read: Callable[[Outcome, Ints], Observed]
    variance: Callable[[Floats], tuple[Any, Any]]
    deviance: Callable[[Floats, Floats], Floats]
    loglik: Callable[[Observed, Floats, float], float]
    has_dispersion: bool
    kurtosis: float = 0.0


def find_link(name: str) -> Link:
    if name in LINKS:
        return LINKS[name]
    from statsmodels.genmod.families import links

    source, scale = _BORROWED[name]
    link = getattr(links, source)()
    return Link(link, partial(_borrowed_mean, link), scale)


def _borrowed_mean(link: Any, eta: Floats) -> tuple[Floats, Floats, Floats]:
    with np.errstate(all="ignore"):
        return link.inverse(eta), link.inverse_deriv(eta), np.nan_to_num(link.inverse_deriv2(eta))


def question_codes(outcome: Outcome, frame: ModelFrame) -> None:
    """Warn of an agency's codes for no answer in an outcome that is a column of numbers."""
    left, label = frame.spec.left, outcome.label
    if left is None or left.kind != "name" or outcome.levels is not None or outcome.values.ndim > 1:
        return
    if np.ptp(outcome.values) > 1 and (codes := suspect_codes(outcome.values)):
        listed = ", ".join(f"{code:.15g}" for code in codes)
        warn(
            f"The outcome {label} is {listed} in {at_rows(frame.rows[np.isin(outcome.values, codes)])}, far "
            "from its other values. That looks like a code for no answer. If it is, make it missing, as in "
            f"ifelse({left.text} %in% c({listed}), NA, {left.text}). If not, write as.numeric({left.text})."
        )


def _read_number(outcome: Outcome, rows: Ints) -> Observed:
    if outcome.levels is not None or outcome.values.ndim > 1:
        found = f"has the values {few(outcome.levels)}" if outcome.levels else "has several columns"
        raise InputError(
            f"The outcome {outcome.label} {found}, but this family needs one number in each row. "
            "For a yes or no, or successes and failures, use family='binomial', and for more categories "
            "'multinomial' or 'ordinal'."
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
            f'Say which one counts, as in {label} == "{levels[-1]}", or use '
            "family='multinomial' or 'ordinal'."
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


def _read_count(outcome: Outcome, rows: Ints) -> Observed:
    observed = _read_number(outcome, rows)
    if (bad := observed.y < 0).any():
        raise InputError(
            f"The outcome {outcome.label} is negative ({few(np.unique(observed.y[bad]))}) in "
            f"{at_rows(rows[bad])}, but a Poisson model needs counts. Correct these, or make them missing if "
            "they are codes for no answer."
        )
    return observed


def _poisson_variance(mean: Floats) -> tuple[Floats, float]:
    return mean, 1.0


def _poisson_deviance(y: Floats, mean: Floats) -> Floats:
    # In this form a count of many millions loses no digits.
    return np.where(mean > 0, 2 * (special.xlog1py(y, (y - mean) / mean) - (y - mean)), np.nan)


def _poisson_loglik(observed: Observed, weights: Floats, deviance: float) -> float:
    y = observed.y
    return weights @ (special.xlogy(y, y) - y - special.gammaln(y + 1)) - deviance / 2


def _read_amount(outcome: Outcome, rows: Ints) -> Observed:
    observed = _read_number(outcome, rows)
    if (bad := observed.y <= 0).any():
        raise InputError(
            f"The outcome {outcome.label} is zero or negative ({few(np.unique(observed.y[bad]))}) in "
            f"{at_rows(rows[bad])}, but a gamma model needs positive amounts. Make any codes for no answer "
            "missing. To keep true zeros, use family='poisson' with a design or variance='robust'."
        )
    return observed


def _gamma_variance(mean: Floats) -> tuple[Floats, Floats]:
    return mean**2, 2 * mean


def _gamma_deviance(y: Floats, mean: Floats) -> Floats:
    ratio = y / mean
    return 2 * (ratio - 1 - np.log(ratio))


def _gamma_loglik(observed: Observed, weights: Floats, deviance: float) -> float:
    """As in R, the shape here is the cases over the deviance."""
    n = weights.sum()
    shape = n / deviance
    return n * (shape * np.log(shape) - shape - special.gammaln(shape) - 0.5) - weights @ np.log(observed.y)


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
            "cauchit": None,
            "loglog": None,
        },
        _read_binomial,
        _binomial_variance,
        _binomial_deviance,
        _binomial_loglik,
        has_dispersion=False,
    ),
    "poisson": Family(
        {"log": "Rate ratio", "identity": None, "sqrt": None},
        _read_count,
        _poisson_variance,
        _poisson_deviance,
        _poisson_loglik,
        has_dispersion=False,
    ),
    "gamma": Family(
        {"inverse": None, "log": "Ratio of means", "identity": None},
        _read_amount,
        _gamma_variance,
        _gamma_deviance,
        _gamma_loglik,
        has_dispersion=True,
        kurtosis=6.0,
    ),
}
#: Every family's links, with the default first, and what ``exp(coef)`` means under each.
RATIOS: dict[str, Mapping[str, str | None]] = {
    **{name: family.links for name, family in FAMILIES.items()},
    "multinomial": {"logit": "Odds ratio"},
    "ordinal": {"logit": "Odds ratio", "probit": None, "cloglog": None, "loglog": None, "cauchit": None},
}

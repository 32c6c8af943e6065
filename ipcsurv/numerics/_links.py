"""The link functions of generalised linear models, the dropout model and discrete-time hazards."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ipcsurv._types import Bools, Floats

#: A mean, with its first two derivatives in the linear predictor.
Mean = tuple[Floats, Floats, Floats]


@dataclass(frozen=True)
class LoglikTerms:
    """Each row's log-likelihood, its slope in the linear predictor, and minus its second derivative."""

    loglik: Floats
    slope: Floats
    curvature: Floats


def _logit(eta: Floats, y: Bools) -> LoglikTerms:
    sign = 2.0 * y - 1.0
    odds_against = np.exp(np.clip(-sign * eta, -300.0, 300.0))
    chance = 1.0 / (1.0 + odds_against)
    miss = odds_against * chance
    return LoglikTerms(np.log(chance), sign * miss, miss * chance)


def _probit(eta: Floats, y: Bools) -> LoglikTerms:
    sign = 2.0 * y - 1.0
    z = np.clip(sign * eta, -1e3, 30.0)
    loglik = special.log_ndtr(z)
    mills = np.exp(-0.5 * z * z - 0.5 * np.log(2.0 * np.pi) - loglik)
    return LoglikTerms(loglik, sign * mills, mills * (mills + z))


def _cloglog(eta: Floats, y: Bools) -> LoglikTerms:
    rate = np.exp(np.clip(eta, -300.0, 50.0))
    chance = -np.expm1(-rate)
    ratio = rate * np.exp(-np.minimum(rate, 300.0)) / chance
    return LoglikTerms(
        np.where(y, np.log(chance), -rate),
        np.where(y, ratio, -rate),
        np.where(y, np.maximum(ratio * (rate + ratio - 1.0), 0.0), rate),
    )


@dataclass(frozen=True)
class PeriodTerms:
    """A period's terms in discrete time, as functions of ``ratio = exp(eta)``, with derivatives in ``eta``.

    ``loss`` is minus the log-likelihood of lasting, and ``lasting`` gives its first two derivatives.
    ``ending`` gives the log-likelihood, score and information of an event. ``expected`` is Fisher's
    information, if that differs from the observed.
    """

    loss: Callable[[Floats], Floats]
    lasting: Callable[[Floats], tuple[Floats, Floats]]
    ending: Callable[[Floats], tuple[Floats, Floats, Floats]]
    expected: Callable[[Floats], Floats] | None

    @property
    def proportional(self) -> bool:
        """Whether the loss is the ratio itself, so that a cell's level factors out of its sum."""
        return self.expected is not None


def _over_expm1(ratio: Floats) -> Floats:
    ratio = np.clip(ratio, 1e-300, 700.0)
    return ratio / np.expm1(ratio)


def _cloglog_lasting(ratio: Floats) -> tuple[Floats, Floats]:
    return ratio, ratio


def _cloglog_ending(ratio: Floats) -> tuple[Floats, Floats, Floats]:
    score = _over_expm1(ratio)
    return np.log(-np.expm1(-ratio)), score, score * (score + ratio - 1)


def _cloglog_expected(ratio: Floats) -> Floats:
    return ratio * _over_expm1(ratio)


def _logit_lasting(odds: Floats) -> tuple[Floats, Floats]:
    lasts = 1 / (1 + odds)
    ends = odds * lasts
    lasts *= ends
    return ends, lasts


def _logit_ending(odds: Floats) -> tuple[Floats, Floats, Floats]:
    lasts = 1 / (1 + odds)
    return -np.log1p(1 / odds), lasts, odds * lasts * lasts


def _identity_mean(eta: Floats) -> Mean:
    return eta, np.ones_like(eta), np.zeros_like(eta)


def _log_mean(eta: Floats) -> Mean:
    mean = np.exp(np.minimum(eta, 300.0))
    return mean, mean, mean


def _inverse_mean(eta: Floats) -> Mean:
    mean = 1 / eta
    return mean, -(mean**2), 2 * mean**3


def _logit_mean(eta: Floats) -> Mean:
    mean, rest = special.expit(eta), special.expit(-eta)
    return mean, mean * rest, mean * rest * (rest - mean)


def _probit_mean(eta: Floats) -> Mean:
    density = np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)
    return special.ndtr(eta), density, -eta * density


def _cloglog_mean(eta: Floats) -> Mean:
    rate = np.exp(np.minimum(eta, 50.0))
    density = rate * np.exp(-rate)
    return -np.expm1(-rate), density, density * (1 - rate)


def _cloglog_of(mean: Floats) -> Floats:
    return np.log(-np.log1p(-mean))


@dataclass(frozen=True)
class Link:
    """``apply`` turns a mean into a linear predictor, and ``mean`` turns it back.

    ``scale`` is that of a mean's interval, as in ``limits``. A link that maps on to chances also has
    ``binary``, the terms of a yes or no in a form that holds in the tails. ``period`` has them again for
    discrete time, where ``exp(eta)`` is a product and costs no exponential.
    """

    apply: Callable[[Floats], Floats]
    mean: Callable[[Floats], Mean]
    scale: str
    binary: Callable[[Floats, Bools], LoglikTerms] | None = None
    period: PeriodTerms | None = None


LINKS = {
    "identity": Link(np.asarray, _identity_mean, "linear"),
    "log": Link(np.log, _log_mean, "positive"),
    "inverse": Link(np.reciprocal, _inverse_mean, "linear"),
    "logit": Link(
        special.logit,
        _logit_mean,
        "logit",
        _logit,
        PeriodTerms(np.log1p, _logit_lasting, _logit_ending, None),
    ),
    "probit": Link(special.ndtri, _probit_mean, "logit", _probit),
    "cloglog": Link(
        _cloglog_of,
        _cloglog_mean,
        "logit",
        _cloglog,
        PeriodTerms(np.asarray, _cloglog_lasting, _cloglog_ending, _cloglog_expected),
    ),
}

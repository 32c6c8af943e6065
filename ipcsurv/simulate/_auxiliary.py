"""Small samples from a population whose covariate is known for every unit."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import (
    check_count,
    check_number,
    check_option,
    check_points,
    check_shares,
    count,
    seed_sequence,
)
from ipcsurv._limits import MAX_SIMULATED
from ipcsurv._pickling import versioned
from ipcsurv._types import Floats, Seed

_SIGNS = {"minimum": 1, "maximum": -1}
_MAX_SIGMA = 10.0


@versioned
@dataclass(frozen=True, repr=False, eq=False)
class AuxiliarySample:
    """The result of :func:`auxiliary_sample`. The constructor is private.

    Attributes
    ----------
    sample : pandas.DataFrame
        The units sampled: ``time``, ``event`` (0 if censored) and ``x``.
    population : pandas.DataFrame
        ``x`` for every unit. Those sampled come first.
    durations : numpy.ndarray
        Every unit's true duration, in the same order.
    """

    sample: pd.DataFrame
    population: pd.DataFrame
    durations: Floats

    def true_cdf(self, times: Any) -> Floats:
        """Return the share of the population's durations that are at most each time."""
        below = np.searchsorted(np.sort(self.durations), check_points("times", times), side="right")
        return below / len(self.durations)

    def true_quantile(self, q: Any) -> Floats:
        """Return the first times at which :meth:`true_cdf` reaches the shares ``q``."""
        shares = check_shares(q)
        return np.quantile(self.durations, shares, method="inverted_cdf")

    def __repr__(self) -> str:
        return (
            f"Simulated sample: {len(self.sample):,} of {count(len(self.population), 'unit')}, "
            f"{(self.sample['event'] == 0).sum():,} censored\n"
            "Tables: .sample, .population\nTruth: .durations, .true_cdf(times), .true_quantile(q)"
        )


def auxiliary_sample(
    n: int = 40,
    *,
    population_size: int | None = None,
    sigma: float = 0.5,
    censoring: float = 0.25,
    errors: str = "minimum",
    random_state: Seed = None,
) -> AuxiliarySample:
    """Simulate a finite population and a simple random sample of it, for :class:`~ipcsurv.ModelBasedCDF`.

    The model is that of the estimator's paper: ``log(duration) = -3 + 0.2 * x + sigma * error``, with ``x``
    uniform on (1, 4), extreme-value errors and uniform censoring times. Each call makes a new population.

    Parameters
    ----------
    n : int
        The size of the sample.
    population_size : int, optional
        By default, ten times ``n``.
    sigma : float
        The paper's 0.5 gives a weak covariate (a hazard ratio of 1.5) and its 0.1 a strong one (7.4).
    censoring : float
        The expected share censored, from 0 up to but not including 1.
    errors : {"minimum", "maximum"}
        The kind of extreme-value law. The first gives Weibull durations, and the second is its mirror image.
    random_state : int, numpy.random.Generator or None
        The seed.

    Returns
    -------
    AuxiliarySample

    Examples
    --------
    >>> drawn = auxiliary_sample(40, sigma=0.1, random_state=1)
    >>> len(drawn.sample), len(drawn.population), drawn.true_cdf(drawn.true_quantile(0.5)).tolist()
    (40, 400, [0.5])
    """
    n = check_count("n", n)
    size = check_count(
        "population_size", 10 * n if population_size is None else population_size, n, MAX_SIMULATED.most
    )
    check_option("errors", errors, _SIGNS)
    power = _SIGNS[errors] * check_number("sigma", sigma, 0, _MAX_SIGMA)
    limit = np.inf if censoring == 0 else _censoring_limit(power, check_number("censoring", censoring, 0, 1))

    rng = np.random.default_rng(seed_sequence(random_state))
    x = rng.uniform(1, 4, size)
    durations = _durations(x, rng.exponential(size=size), power)
    # The units are exchangeable, so the first n are a simple random sample.
    own, censored_at = durations[:n], limit * rng.uniform(size=n)
    sample = {"time": np.minimum(own, censored_at), "event": 1 * (own <= censored_at), "x": x[:n]}
    return AuxiliarySample(pd.DataFrame(sample), pd.DataFrame({"x": x}), durations)


def _durations(x: Floats, exponential: Floats, power: float) -> Floats:
    return np.exp(-3 + 0.2 * x) * exponential**power


@lru_cache(maxsize=64)
def _censoring_limit(power: float, share: float) -> float:
    """Solve E min(T / limit, 1) = share, by the midpoint rule in x and in the error's quantile."""
    from scipy.optimize import brentq

    x, quantiles = 1 + 3 * (np.arange(30) + 0.5) / 30, (np.arange(4000) + 0.5) / 4000
    durations = _durations(x[:, None], -np.log(quantiles), power)

    def excess(log_limit: float) -> float:
        return float(np.minimum(durations / np.exp(log_limit), 1).mean() - share)

    return float(np.exp(brentq(excess, np.log(durations.min()) - 1, np.log(durations.max() / share) + 1)))

"""One small simulated table that every estimator can fit, and one way to fit and read each of them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

import ipcsurv as ip

N = 120
TIMES = [2.0, 5.0, 9.0]
NEW = pd.DataFrame({"x": [-1.0, 2.0], "group": ["a", "b"]})


def people():
    """Return one row a person, with tied times, unequal weights and only whole numbers below 128."""
    rng = np.random.default_rng(7)
    x, group = rng.integers(-3, 4, N), rng.choice(["a", "b"], N)
    first = np.ceil(rng.exponential(7 * np.exp(-0.15 * x - 0.3 * (group == "b"))))
    second, seen = np.ceil(rng.uniform(0, 13, N)), rng.integers(6, 15, N)
    time, event = np.minimum(first, seen), (first <= seen).astype(int)
    table = {
        "id": np.arange(N),
        "region": np.arange(N) % 3,
        "psu": np.arange(N) % 2,
        "weight": rng.integers(1, 9, N),
        "wave": rng.integers(1, 3, N),
        "lost": (rng.random(N) < 0.2 + 0.03 * x).astype(int),
        "x": x,
        "group": group,
        "entry": np.floor(time * rng.random(N) * (rng.random(N) < 0.3)),
        "time": time,
        "event": event,
        "cause": event * rng.integers(1, 3, N),
        "left": np.where(event, (time - rng.integers(0, 3, N)).clip(0), time),
        "right": np.where(event, time, np.nan),
        "left2": second - 1,
        "right2": second,
        "begun": 0,
    }
    return pd.DataFrame(table)


_POPULATION = pd.concat([people()] * 2)


def design_of(data, **options):
    columns = {"id": "id", "weights": "weight", "strata": "region", "psu": "psu"}
    return ip.SurveyDesign(data, **columns | options)


def dropout_of(data):
    return ip.DropoutModel("lost ~ x", id="id", wave="wave").fit(data)


def _coefficients(fit):
    return pd.DataFrame({"estimate": fit.coef_, "std_error": fit.se_})


def _dropout_coefficients(fit):
    return fit.summary().table


@dataclass(frozen=True)
class Subject:
    """An estimator, with a formula for ``people()`` and the report that stands for its results."""

    kind: type
    left: str
    right: str
    report: Callable
    options: dict = field(default_factory=dict)

    @property
    def name(self):
        return self.kind.__name__

    @property
    def is_survey(self):
        """Whether ``fit`` takes unequal weights, a clustered design and a dropout model."""
        return self.kind not in (ip.ModelBasedCDF, ip.DropoutModel)

    def but(self, left=None, right=None, **options):
        return replace(
            self, left=left or self.left, right=right or self.right, options=self.options | options
        )

    def new(self):
        return self.kind(f"{self.left} ~ {self.right}", **self.options)

    def fit(self, data, **inputs):
        if self.kind is ip.ModelBasedCDF:
            inputs.setdefault("population", _POPULATION)
        return self.new().fit(data, **inputs)

    def fit_survey(self, data, **inputs):
        """Fit with the design and the dropout model that ``data`` holds, if the estimator takes them."""
        for name, make in (("design", design_of), ("dropout", dropout_of)):
            if self.is_survey and name not in inputs:
                inputs[name] = make(data)
        return self.fit(data, **inputs)

    def numbers(self, fit):
        return self.report(fit)[["estimate", "std_error"]].to_numpy()


_ONE, _TWO = "Interval(left, right)", "Interval(left, right) + Interval(left2, right2)"
_SEEN = {"id": None, "state": "begun", "exact": [1, 2]}
_FEW = {"variance": "jackknife"}

SUBJECTS = [
    Subject(ip.KaplanMeier, "Surv(time, event)", "group", lambda fit: fit.survival(TIMES)),
    Subject(ip.CumulativeIncidence, "Surv(time, cause)", "group", lambda fit: fit.incidence(TIMES)),
    Subject(ip.CoxPH, "Surv(time, event)", "x + group", _coefficients),
    Subject(ip.PiecewiseExponential, "Surv(time, event)", "x + group", _coefficients, {"cuts": [3, 6]}),
    Subject(ip.ParametricPH, "Surv(time, event)", "x + group", _coefficients),
    Subject(ip.AFT, "Surv(time, event)", "x + group", _coefficients),
    Subject(ip.DiscreteHazard, "Surv(time, event)", "x + group", _coefficients, {"link": "logit"}),
    Subject(ip.GLM, "event", "x + group", _coefficients, {"family": "binomial"}),
    Subject(ip.MultiState, "Surv(time, cause)", "group", lambda fit: fit.occupancy(TIMES)),
    Subject(ip.MultiStateCox, "Surv(time, cause)", "x + group", _coefficients),
    Subject(ip.FineGray, "Surv(time, cause)", "x + group", _coefficients),
    Subject(ip.IntervalMultiState, "Surv(entry, time, cause)", "x + group", _coefficients, _SEEN),
    Subject(ip.Turnbull, _ONE, "group", lambda fit: fit.survival(TIMES), _FEW),
    Subject(ip.IntervalDensity, _ONE, "group", lambda fit: fit.survival(TIMES), _FEW),
    Subject(ip.BivariateDensity, _TWO, "group", lambda fit: fit.survival(TIMES), _FEW | {"bandwidth": 3}),
    Subject(ip.TriggeringModel, _TWO, "x + group", _coefficients, {"kappa": 3}),
    Subject(
        ip.ModelBasedCDF,
        "Surv(time, event)",
        "x",
        lambda fit: fit.cdf(TIMES),
        {"bandwidth": (2, 2.5), "n_populations": 3, "n_samples": 2},
    ),
    Subject(ip.DropoutModel, "lost", "x + group", _dropout_coefficients, {"id": "id", "wave": "wave"}),
]
BY_NAME = {subject.name: subject for subject in SUBJECTS}

"""Random tiny samples, in which risk sets empty, refill and tie in every way."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from tests.variance.probes import Probe

# Curves that reach zero early, and limits past follow-up, are what these samples are for.
pytestmark = pytest.mark.filterwarnings("ignore::ipcsurv.exceptions.DataWarning")


def tiny(rng):
    n = rng.integers(12, 30)
    stop = rng.integers(1, rng.choice([4, 9, 40]), n)
    start = np.floor(stop * rng.random(n)) * (rng.random(n) < rng.choice([0, 0.5, 1]))
    rows = pd.DataFrame({"start": start, "stop": stop, "cause": rng.choice(3, n, p=[0.2, 0.5, 0.3])})
    return rows.assign(g=np.arange(n) % 2, c=np.arange(n) % rng.choice([3, n]), w=rng.lognormal(size=n))


@pytest.mark.parametrize("seed", range(12))
def test_errors_are_the_derivatives_of_refits(seed):
    rows = tiny(np.random.default_rng(seed))
    formula = "Surv(start, stop, cause > 0) ~ strata(g) + cluster(c)"
    km, cox = (kind(formula).fit(rows, weights="w") for kind in (ip.KaplanMeier, ip.CoxPH))
    by_cause = ip.CumulativeIncidence("Surv(start, stop, cause) ~ g + cluster(c)", censored=0)
    by_cause.fit(rows, weights="w")
    for report in (
        km.survival,
        partial(km.survival, left=True),
        km.hazard,
        partial(km.rmst, [1, 2, 5, 50]),
        by_cause.incidence,
        by_cause.hazard,
        cox.baseline_hazard,
        partial(cox.predict_survival, {"g": [0, 1]}, method="product-limit", extend=True),
    ):
        report(variance=(probe := Probe()))
        steps = 1e-5 * (np.c_[rows["c"]] == np.unique(rows["c"]))
        up, down = (
            probe.statistic.reestimate(np.c_[probe.sample.weights] * (1 + s)) for s in (steps, -steps)
        )
        found = report()
        assert_allclose(found["std_error"] ** 2, (((up - down) / 2e-5) ** 2).sum(axis=0), 1e-6, 1e-13)
        assert found.eval("conf_low - 1e-12 <= estimate <= conf_high + 1e-12").all()

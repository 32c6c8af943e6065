"""Bias and coverage of parametric hazards for ongoing spells and for intervals, under dependent dropout."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import ipcsurv as ip
from tests.studies.harness import Harness, clustered_design, csv_table, number, percent

N_PEOPLE, N_PSUS, N_WAVES, EFFECT, TIME = 1200, 100, 5, 0.5, 2.0
NEW, COLUMNS = pd.DataFrame({"x": [0]}), ["estimate", "std_error", "conf_low", "conf_high"]
SPELL, INTERVAL = "Surv(start, stop, event) ~ x", "Interval(left, right) ~ x"

#: Each law's time at a given cumulative hazard, its cumulative hazard at TIME, and a model that holds.
LAWS = {
    "Weibull": (lambda h: 2.5 * h ** (1 / 1.5), (TIME / 2.5) ** 1.5, ip.ParametricPH, {}),
    "Spline": (
        lambda h: 2.5 * h ** (1 / 1.5),
        (TIME / 2.5) ** 1.5,
        ip.ParametricPH,
        {"baseline": "spline", "knots": [2.0]},
    ),
    "Gompertz": (
        lambda h: np.log1p(2 * h) / 0.4,
        np.expm1(0.4 * TIME) / 2,
        ip.ParametricPH,
        {"baseline": "gompertz"},
    ),
    "Piecewise": (
        lambda h: np.where(h < 0.2, h / 0.2, 1 + (h - 0.2) / 0.5),
        0.2 + 0.5 * (TIME - 1),
        ip.PiecewiseExponential,
        {"cuts": [1]},
    ),
}


def generate(law, ongoing, random_state):
    """Draw one spell a person. People are lost more often if ``u``, a sign of a late ending, is one.

    With ``ongoing``, spells begin at a steady rate from long before the first interview until the third, and
    the sample is of those not over by the first. Otherwise all begin at the first.
    """
    rng, n = np.random.default_rng(random_state), N_PEOPLE * (12 if ongoing else 1)
    x, begin = rng.integers(0, 2, n), rng.uniform(-25, 2, n) if ongoing else np.zeros(n)
    end = begin + LAWS[law][0](rng.exponential(size=n) * np.exp(-EFFECT * x))
    kept, ids = np.flatnonzero(end > 0)[:N_PEOPLE], np.arange(N_PEOPLE)
    x, begin, end = x[kept], begin[kept], end[kept]
    u = 1 * (rng.random(N_PEOPLE) < np.where(end > 2.5, 0.8, 0.2))
    people = pd.DataFrame({"id": ids, "x": x, "u": u, "psu": ids % N_PSUS, "stratum": ids % 10})
    people["weight"], seen, waves = rng.uniform(1, 3, N_PEOPLE), np.ones(N_PEOPLE, dtype=bool), []
    for t in range(N_WAVES):
        waves.append(people.assign(time=t, ended=end <= t)[seen])
        seen &= rng.random(N_PEOPLE) > expit(-3 + 1.6 * u + 0.3 * x)
    spells = pd.DataFrame({"id": ids, "begin": np.where(begin < 0, np.nan, begin), "end": end})
    return pd.concat(waves), spells


def reports(fit):
    curve = fit.predict_survival(NEW, TIME)[COLUMNS].to_numpy()[0]
    return [[fit.coef_["x"], fit.se_["x"], *fit.conf_int().to_numpy()[0]], curve]


def analyse(law, ongoing, sample):
    (long, spells), (_, hazard, model, options) = sample, LAWS[law]
    panel = ip.SurveyPanel(long, id="id", wave="time")
    design, dropout = clustered_design(panel.persons), panel.dropout("dropout ~ u + x")
    with warnings.catch_warnings():
        # The spells are given whole, so some end or begin after their person is lost.
        for expected in (".*known ending", ".*wholly outside"):
            warnings.filterwarnings("ignore", expected)
        rows = (
            panel.split(spells, begin="begin", end="end", ongoing=True)
            if ongoing
            else panel.intervals("ended")
        )
    if ongoing:
        fit = model(SPELL, ongoing="ongoing", **options).fit(rows, design=design, dropout=dropout)
        rival = model(SPELL, variance=False, **options).fit(
            rows.drop(columns="ongoing"), design=design, dropout=dropout
        )
    else:
        fit = model(INTERVAL, **options).fit(rows, design=design, dropout=dropout)
        rival = model(INTERVAL, variance=False, **options).fit(rows, design=design)
    index = pd.MultiIndex.from_product(
        [["fit", "rival"], ["Coefficient", "Survival"]], names=["fit", "quantity"]
    )
    table = pd.DataFrame([*reports(fit), *reports(rival)], index, COLUMNS)
    table["truth"] = [EFFECT, np.exp(-hazard)] * 2
    if ongoing:
        table.loc[("test", "Rejected"), ["estimate", "truth"]] = (
            float(fit.steady_rate_test().p_value < 0.05),
            0.05,
        )
    return table


def main():
    harness, tables = Harness("parametric_hazards", __doc__, samples=1000), []
    for ongoing, title, rival in (
        (True, "ongoing spells", "taken as new"),
        (False, "intervals", "unweighted"),
    ):
        lines = []
        for seed, law in enumerate(LAWS):
            parts = (partial(step, law, ongoing) for step in (generate, analyse))
            table = harness.run(*parts, seed=seed + len(LAWS) * ongoing).table
            for name in ("Coefficient", "Survival"):
                ours, other = table.loc["fit", name], table.loc["rival", name]
                ratios = (number(value / ours.sd, 2) for value in (ours.bias, ours.mean_std_error))
                lines.append([law, name, *ratios, percent(ours.coverage), number(other.bias / other.sd, 2)])
                if ongoing:
                    lines[-1].append(
                        percent(0.05 + table.loc["test", "Rejected"].bias) * (name != "Survival")
                    )
        header = ["Baseline", "Estimate", "Bias / SD", "Mean SE / SD", "% coverage", f"Bias / SD, {rival}"]
        header += ["% rejecting a steady rate"] * ongoing
        tables.append(
            csv_table(f"{harness.samples:,} simulated panels for each baseline: {title}", header, lines)
        )
    harness.write(*tables)


if __name__ == "__main__":
    main()

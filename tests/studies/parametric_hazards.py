"""Bias and coverage of parametric hazards for ongoing spells and for intervals, under dependent dropout."""

import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

import ipcsurv as ip
from tests.studies.harness import Harness, clustered_design, csv_table, number, percent

N_PEOPLE, N_PSUS, N_WAVES, EFFECT, TIME = 800, 100, 5, 0.5, 2.0
NEW, COLUMNS = pd.DataFrame({"x": [0]}), ["estimate", "std_error", "conf_low", "conf_high"]
SPELL, INTERVAL = "Surv(start, stop, event) ~ x", "Interval(left, right) ~ x"

#: Each law's time at a given cumulative hazard, and its cumulative hazard at TIME.
LAWS = {
    "Weibull": (lambda h: 2.5 * h ** (1 / 1.5), (TIME / 2.5) ** 1.5),
    "Steps": (lambda h: np.where(h < 0.2, h / 0.2, 1 + (h - 0.2) / 0.5), 0.2 + 0.5 * (TIME - 1)),
}
#: The true law, whether spells are ongoing or in intervals, and models that hold. With a cut at each
#: interview, pieces fit the intervals of any law.
SETTINGS = [
    ("Weibull", True, {"Weibull": partial(ip.ParametricPH, SPELL, ongoing="ongoing")}),
    (
        "Weibull",
        False,
        {
            "Weibull": partial(ip.ParametricPH, INTERVAL),
            "Spline": partial(ip.ParametricPH, INTERVAL, baseline="spline", knots=[2]),
            "Pieces": partial(ip.PiecewiseExponential, INTERVAL, cuts=[1, 2, 3]),
        },
    ),
    ("Steps", True, {"Pieces": partial(ip.PiecewiseExponential, SPELL, cuts=[1], ongoing="ongoing")}),
]
QUANTITIES = ["Coefficient", "Survival"]


def generate(law, ongoing, random_state):
    """Draw one spell a person. People are lost more often if ``u``, a sign of a late ending, is one.

    With ``ongoing``, spells begin at a steady rate from long before the first interview until the third, and
    the sample is of those not over by the first. Otherwise all begin at the first.
    """
    rng, n = np.random.default_rng(random_state), N_PEOPLE * (14 if ongoing else 1)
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


def analyse(law, ongoing, models, sample):
    long, spells = sample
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
    fits = {name: model().fit(rows, design=design, dropout=dropout) for name, model in models.items()}
    first = next(iter(models))
    if ongoing:
        as_new = rows.assign(ongoing=False)
        fits["slip"] = models[first](variance=False).fit(as_new, design=design, dropout=dropout)
    else:
        fits["slip"] = models[first](variance=False).fit(rows, design=design)
    index = pd.MultiIndex.from_product([fits, QUANTITIES], names=["fit", "quantity"])
    table = pd.DataFrame([line for fit in fits.values() for line in reports(fit)], index, COLUMNS)
    table["truth"] = [EFFECT, np.exp(-LAWS[law][1])] * len(fits)
    if ongoing:
        rejected = float(fits[first].steady_rate_test().p_value < 0.05)
        table.loc[("test", "Rejected"), ["estimate", "truth"]] = rejected, 0.0
    return table


def main():
    harness, lines, sizes = Harness("parametric_hazards", __doc__, samples=1000), [], []
    for seed, (law, ongoing, models) in enumerate(SETTINGS):
        steps = partial(generate, law, ongoing), partial(analyse, law, ongoing, models)
        table, rows = harness.run(*steps, seed=seed).table, "Ongoing" if ongoing else "Intervals"
        for (k, model), name in product(enumerate(models), QUANTITIES):
            ours, slip = table.loc[model, name], table.loc["slip", name]
            ratios = (number(value / ours.sd, 2) for value in (ours.bias, ours.mean_std_error))
            slipped = number(slip.bias / slip.sd, 2) * (k == 0)
            lines.append([rows, model, name, *ratios, percent(ours.coverage), slipped])
        if ongoing:
            sizes.append(f"{table.loc['test', 'Rejected'].bias:.1%}")
    header = [
        "Rows",
        "Baseline",
        "Estimate",
        "Bias / SD",
        "Mean SE / SD",
        "% coverage",
        "Bias / SD, naive fit",
    ]
    title = f"{harness.samples:,} simulated panels in each setting, of {N_PEOPLE} people in {N_PSUS} PSUs"
    test = f"At the 5% level, the test of the steady rate rejected in {' and '.join(sizes)} of the panels."
    harness.write(csv_table(title, header, sorted(lines, key=lambda line: line[0])), test)


if __name__ == "__main__":
    main()

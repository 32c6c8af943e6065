"""Every report under every kind of dropout weights, against the same report on a huge panel with no losses.

To add a report, give it a line in REPORTS, and its estimator a line in FITS. Its table's last row is used.
"""

import warnings
from functools import cache, cached_property

import numpy as np
import pandas as pd
from scipy.special import expit

import ipcsurv as ip
from tests.studies.harness import Harness, csv_table, number, percent

N_WAVES, N_PSUS, N_PEOPLE, N_TRUTH = 5, 60, 2400, 200_000
SPELL, EXIT = "Surv(start, stop, cause > 0) ~ ", "Surv(start, stop, cause) ~ "
NEW = pd.DataFrame({"s": [1], "x": [1]})
COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]

#: The rule for returners, and the options of the dropout model.
KINDS = {
    "None": ("drop", None),
    "Plain": ("drop", {}),
    "Bridged": ("bridge", {}),
    "Rejoined": ("rejoin", {}),
    "Stabilised": ("drop", {"numerator": "~ s"}),
    "Rejoined, stabilised": ("rejoin", {"numerator": "~ s"}),
    "Balanced": ("drop", {"method": "balance"}),
    "An agency's": ("drop", {}),
}
FITS = {
    "curve": lambda d: ip.KaplanMeier(SPELL + "1").fit(**d.spells),
    "curves": lambda d: ip.KaplanMeier(SPELL + "s").fit(**d.spells),
    "cox": lambda d: ip.CoxPH(SPELL + "s + x").fit(**d.spells),
    "weibull": lambda d: ip.AFT(SPELL + "s + x").fit(**d.spells),
    "gompertz": lambda d: ip.ParametricPH(SPELL + "s + x", baseline="gompertz").fit(**d.spells),
    "piecewise": lambda d: ip.PiecewiseExponential(SPELL + "s + x", cuts=[1.5]).fit(**d.spells),
    "discrete": lambda d: ip.DiscreteHazard("Surv(start, ceiling(stop), cause > 0) ~ s * x").fit(**d.spells),
    "incidence": lambda d: ip.CumulativeIncidence(EXIT + "s").fit(**d.spells),
    "fine-gray": lambda d: ip.FineGray(EXIT + "s + x", cause=1).fit(**d.spells),
    "states": lambda d: ip.MultiState(EXIT + "s").fit(**d.spells),
    "moves": lambda d: ip.MultiStateCox(EXIT + "s + x").fit(**d.spells),
    "rates": lambda d: ip.rates(SPELL + "s", **d.spells),
    "intervals": lambda d: ip.AFT("Interval(left, right) ~ s", dist="lognormal").fit(**d.intervals),
    "table 1": lambda d: ip.describe("~ y", subset="wave == 3", **d.interviews),
    "means": lambda d: ip.means("~ y", by="wave", **d.interviews),
    "ratios": lambda d: ip.ratios("y ~ I(1 + x)", wave=3, **d.interviews),
    "totals": lambda d: ip.totals("~ I(y / size)", wave=3, context={"size": d.design.n}, **d.interviews),
    "quantiles": lambda d: ip.quantiles("~ y", wave=3, **d.interviews),
    "crosstab": lambda d: ip.crosstab("~ s + u", wave=3, **d.interviews),
    "glm": lambda d: ip.GLM("y ~ s * x").fit(**d.interviews),
}
REPORTS = {
    "Kaplan-Meier": ("curve", lambda fit: fit.survival(3)),
    "Kaplan-Meier by group": ("curves", lambda fit: fit.survival(3)),
    "Restricted mean": ("curves", lambda fit: fit.rmst(3)),
    "Difference between curves": ("curves", lambda fit: fit.survival(2, contrast="difference")),
    "Life table": ("curves", lambda fit: fit.life_table([0, 1, 2, 3])),
    "Smoothed hazard": ("curves", lambda fit: fit.hazard(1.5, bandwidth=1)),
    "Cox coefficient": ("cox", lambda fit: fit.contrast("s")),
    "Cox prediction": ("cox", lambda fit: fit.predict_survival(NEW, 2)),
    "Cox, standardised": ("cox", lambda fit: fit.standardize("x", 2)),
    "Concordance": ("cox", lambda fit: fit.concordance()),
    "Weibull coefficient": ("weibull", lambda fit: fit.contrast("s")),
    "Weibull, standardised": ("weibull", lambda fit: fit.standardize("x", 2)),
    "Gompertz, for everyone": ("gompertz", lambda fit: fit.standardize(times=2)),
    "Piecewise prediction": ("piecewise", lambda fit: fit.predict_survival(NEW, 2)),
    "Discrete time, standardised": ("discrete", lambda fit: fit.standardize("x", 2)),
    "Cumulative incidence": ("incidence", lambda fit: fit.incidence(3)),
    "Fine-Gray coefficient": ("fine-gray", lambda fit: fit.contrast("s")),
    "Fine-Gray, standardised": ("fine-gray", lambda fit: fit.standardize("x", 2)),
    "Time in a state": ("states", lambda fit: fit.time_in_state(3)),
    "Multi-state Cox prediction": ("moves", lambda fit: fit.predict_occupancy(NEW, 2)),
    "Rate": ("rates", lambda table: table),
    "Interval-censored prediction": ("intervals", lambda fit: fit.predict_survival(NEW, 2)),
    "Mean at a wave": ("table 1", lambda summary: summary.table),
    "Change in a mean": ("means", lambda summary: summary.contrast()),
    "Ratio": ("ratios", lambda summary: summary.table),
    "Total": ("totals", lambda summary: summary.table),
    "Median": ("quantiles", lambda summary: summary.table),
    "Share in a cell": ("crosstab", lambda summary: summary.table),
    "GLM coefficient": ("glm", lambda fit: fit.contrast("s")),
    "Predictive margin": ("glm", lambda fit: fit.standardize("x")),
}


def generate(random_state, n=N_PEOPLE, losses=True):
    """Draw a long file and one spell a person. Misses depend on ``s``, and on ``u``, a sign of a short spell.

    The rates of ending are constant given ``s`` and ``x``, so that stabilised weights aim at the same values.
    """
    rng, ids = np.random.default_rng(random_state), np.arange(n)
    s, x = rng.integers(0, 2, (2, n))
    rates = np.array([0.1 * np.exp(1.2 * s), 0.1 * np.ones(n)]) * np.exp(0.4 * x)
    waits, begin = rng.exponential(1 / rates), rng.choice(3, n, p=[0.5, 0.3, 0.2])
    u = 1 * (rng.random(n) < np.where(waits.min(axis=0) < 2.5, 0.75, 0.25))
    people = pd.DataFrame({"id": ids, "s": s, "x": x, "u": u, "psu": ids % N_PSUS, "stratum": ids % 10})
    people["weight"], end = rng.uniform(1, 3, n), begin + waits.min(axis=0)
    missed, waves = np.zeros(n, dtype=bool), []
    for t in range(N_WAVES):
        if t and losses:
            missed = rng.random(n) < expit(-2.7 + 1.1 * s + 1.1 * u + 1.2 * missed)
        waves.append(people.assign(time=t, ended=end <= t, y=s + u + 0.3 * x + rng.normal(size=n))[~missed])
    spells = pd.DataFrame({"id": ids, "begin": begin, "end": end, "cause": 1 + waits.argmin(axis=0)})
    return pd.concat(waves), spells


class Data:
    """The arguments of ``fit`` for each kind of row, under one kind of weights."""

    def __init__(self, panel, spells, kind):
        self.panel, self.kind, self._spells = panel, kind, spells
        self.design = ip.SurveyDesign(panel.persons, id="id", weights="weight", strata="stratum", psu="psu")

    @cached_property
    def spells(self):
        return self._weighted(
            self.panel.split(self._spells, begin="begin", end="end", event="cause", censored=0)
        )

    @cached_property
    def intervals(self):
        return self._weighted(self.panel.intervals("ended"))

    @cached_property
    def interviews(self):
        return self._weighted(self.panel.interviews, "histories" if "agency" in self.kind else "interviews")

    def _weighted(self, rows, of="histories"):
        if (options := KINDS[self.kind][1]) is None:
            return {"data": rows, "design": self.design}
        design = self.design if self.kind == "Balanced" else None
        dropout = self.panel.dropout("dropout ~ s * u", of=of, design=design, **options)
        if "agency" not in self.kind:
            return {"data": rows, "design": self.design, "dropout": dropout}
        rows = rows.assign(weight=rows["weight"] * dropout.weights(rows)["weight"])
        clusters = ip.SurveyDesign(self.panel.persons, id="id", strata="stratum", psu="psu")
        return {"data": rows, "design": clusters, "weights": "weight"}


def reports(sample, kinds):
    """Yield each report under each kind of weights."""
    long, spells = sample
    panel = cache(lambda rule: ip.SurveyPanel(long, id="id", wave="time", returners=rule))
    with warnings.catch_warnings():
        # The spells are given whole, and the one curve for everyone is knowingly given stabilised weights.
        for expected in (".*known ending", ".*wholly outside", ".*uses the unstabilised weights"):
            warnings.filterwarnings("ignore", expected)
        for kind in kinds:
            data = Data(panel(KINDS[kind][0]), spells, kind)
            fits = {name: fit(data) for name, fit in FITS.items()}
            for name, (fit, report) in REPORTS.items():
                yield kind, name, report(fits[fit])[COLUMNS].to_numpy()[-1]


@cache
def truth():
    return {name: values[0] for _, name, values in reports(generate(2**31, N_TRUTH, False), ["None"])}


def analyse(sample):
    lines = [[kind, name, truth()[name], *values] for kind, name, values in reports(sample, KINDS)]
    return pd.DataFrame(lines, columns=["weights", "report", "truth", *COLUMNS])


def main():
    harness = Harness("kinds_of_weight", __doc__, samples=100)
    truth()
    table = harness.run(generate, analyse, seed=0).table.reset_index().set_index(["report", "weights"])
    bias, coverage = (table["bias"] / table["sd"]).unstack()[list(KINDS)], table["coverage"].unstack()
    lines = [[name, *(number(value, 2) for value in bias.loc[name])] for name in REPORTS]
    for name, summary in {"Mean": coverage.mean(), "Lowest": coverage.min()}.items():
        lines.append([f"{name} % coverage", *(percent(summary[kind]) for kind in KINDS)])
    title = "Bias, in standard deviations of the estimate, under each kind of weights"
    n = harness.samples
    error = np.sqrt(1 / n + N_PEOPLE / N_TRUTH)
    errors = (
        f"With {n} panels, a bias has a Monte Carlo error of about {error:.2f}, much of it shared along its "
        f"row, and one report's coverage has one of {np.sqrt(475 / n):.1f} points."
    )
    harness.write(csv_table(title, ["Report", *KINDS], lines), errors)


if __name__ == "__main__":
    main()

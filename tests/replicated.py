"""Small reports of many kinds, each as a function of the replicate engine that gives its errors."""

import warnings

import numpy as np

import ipcsurv as ip
from tests.studies.kinds_of_weight import generate
from tests.subjects import BY_NAME, NEW, TIMES, dropout_of, people

ROWS = people().assign(family=lambda rows: rows["id"] // 4, kind=lambda rows: rows["id"] % 3)


def fit(name, **changes):
    return lambda engine: BY_NAME[name].but(variance=engine, **changes).fit(ROWS, weights="weight")


def table(function, formula, **options):
    return lambda engine: function(formula, ROWS, dropout=dropout_of(ROWS), variance=engine, **options).table


def returners(engine):
    def analysis(panel):
        return (
            ip.KaplanMeier("Surv(start, stop, event) ~ 1")
            .fit(panel.split(spells, begin="begin", end="end"))
            .survival(2)
        )

    long, spells = generate(2, 150)
    panel = ip.SurveyPanel(long, id="id", wave="time", returners="drop")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(known ending|wholly outside)")
        return panel.compare_returners(analysis, rules=("drop", "bridge"), variance=engine).tail(1)


curves = fit("KaplanMeier")
REPLICATED = {
    "life_expectancy": lambda e: fit("IntervalMultiState", right="1")(e).life_expectancy(at=0, until=9),
    "GLM": lambda e: fit("GLM")(e).standardize("group"),
    "multinomial": lambda e: fit("GLM", left="factor(kind)", family="multinomial")(e).summary().table,
    "ordinal": lambda e: fit("GLM", left="ordered(kind)", family="ordinal")(e).summary().table,
    "ParametricPH": lambda e: fit("ParametricPH", baseline="spline", knots=1)(e).predict_survival(NEW, TIMES),
    "time effects": lambda e: fit("DiscreteHazard", right="x + x:t", baseline="~ log(t)")(e).predict_survival(
        NEW, TIMES
    ),
    "exits": lambda e: fit("DiscreteHazard", left="Surv(time, factor(cause))", baseline="~ t")(
        e
    ).predict_incidence(NEW, TIMES),
    "random intercept": lambda e: (
        ip.DiscreteHazard("Surv(time, event) ~ (1 | family)", baseline="~ 1", nodes=5, variance=e)
        .fit(ROWS.assign(family=np.argsort(np.argsort(ROWS["time"] + 6 * ROWS["kind"])) // 4))
        .random_intercept()
    ),
    "means": table(ip.means, "~ x + group"),
    "totals": table(ip.totals, "~ x", weights="weight", by="wave"),
    "ratios": table(ip.ratios, "event ~ time"),
    "quantiles": table(ip.quantiles, "~ time"),
    "crosstab": table(ip.crosstab, "~ group + factor(event)"),
    "with_replicates": table(ip.with_replicates, lambda rows, w: np.average(rows["x"], weights=w)),
    "rates": lambda e: ip.rates("Surv(time, event) ~ group", ROWS, cuts=TIMES, variance=e),
    "life_table": lambda e: curves(e).life_table(TIMES),
    "smoothed hazard": lambda e: curves(e).hazard(TIMES, bandwidth=3),
    "contrast": lambda e: curves(e).survival(TIMES, contrast="difference"),
    "compare_returners": returners,
}

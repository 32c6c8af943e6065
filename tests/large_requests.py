"""For each size limit, a request on simulated data whose size, as that limit counts it, is about ``n``."""

from math import isqrt

import numpy as np
import pandas as pd

import ipcsurv as ip

SURV, TWO = "Surv(time, event) ~ ", "Interval(left, right) + Interval(left2, right2) ~ "


def people(n, groups=2, periods=None, wide=0):
    """One row a person. With ``periods``, nearly all last that long. ``wide`` adds columns v0, v1, ..."""
    rng, number = np.random.default_rng(0), np.arange(n)
    time, event = rng.uniform(1, 100, n), np.ones(n, dtype=np.int8)
    if periods:
        early = number < min(periods, n // 2)
        time, event = np.where(early, number + 1, periods), early | rng.integers(2, size=n)
    columns = {"id": number, "time": time, "event": event, "x": rng.normal(size=n), "g": number % groups}
    columns |= {"w": rng.uniform(1, 2, n), "cause": event * rng.integers(1, 3, n)}
    return pd.DataFrame(columns | {f"v{j}": rng.normal(size=n) for j in range(wide)})


def shape(n, columns):
    """Factor ``n`` into rows and so many columns, or fewer columns if it is small."""
    columns = min(columns, isqrt(n) // 4)
    return n // columns, columns


def vs(k):
    return " + ".join(f"v{j}" for j in range(k))


def grid(k):
    return np.linspace(2, 99, k)


def cox(right, rows=None, **options):
    return ip.CoxPH(SURV + right, **options).fit(people(2_000) if rows is None else rows)


def curves(n, groups=1, **inputs):
    return ip.KaplanMeier(SURV + "g").fit(people(n, groups), **inputs)


def intervals(n, groups=2):
    rows = people(n, groups)
    left, later = np.floor(rows["time"] / 5), np.floor(10 * rows["w"] - 10) * 2
    return rows.assign(left=left, right=left + 1, left2=later, right2=later + 2)


def moving(n, states):
    rows, rng = people(n), np.random.default_rng(1)
    origin = np.arange(n) % states
    to = (origin + rng.integers(2, size=n)) % states
    return rows.assign(
        start=0.0, state=np.char.add("s", origin.astype(str)), to=np.char.add("s", to.astype(str))
    )


def multistate(kind, right, n, states):
    rows = moving(n, states)
    rows["to"] = np.roll(rows["state"], -1) if n % states == 0 else rows["state"].shift(-1, fill_value="none")
    rows.loc[0, "to"] = "none"
    return kind(f"Surv(start, time, to) ~ {right}", id="id", state="state", censored="none").fit(rows)


def interviews(right, n=200, states=2, steps=1, wide=0, **columns):
    rows = moving(n, states).assign(time=float(steps), **columns)
    rows = rows.assign(**{f"v{j}": np.random.default_rng(j + 2).normal(size=n) for j in range(wide)})
    moves = [(f"s{j}", f"s{(j + 1) % states}") for j in range(states)]
    rows.loc[np.arange(n) % 7 < 4, "to"] = rows["state"]
    formula = f"Surv(start, time, to) ~ {right}"
    return ip.IntervalMultiState(formula, id="id", state="state", moves=moves).fit(rows)


def with_dropout(n_people, n_terms, rows_each):
    persons = people(n_people, wide=n_terms - 1).assign(wave=1)
    persons["lost"] = 1 * (persons["w"] > 1.8)
    dropout = ip.DropoutModel("lost ~ " + vs(n_terms - 1), id="id", wave="wave").fit(persons)
    rows = people(n_people * rows_each).assign(id=lambda r: r["id"] % n_people, wave=1)
    rows["id"] = np.resize(np.flatnonzero(persons["lost"] == 0), len(rows))
    fit = ip.KaplanMeier(SURV + "1").fit(rows, dropout=dropout)
    return fit.survival(grid(5 * n_terms))


def supplied(rows, k):
    weights = np.random.default_rng(0).integers(3, size=(rows, k), dtype=np.int8)
    return ip.ReplicateDesign(people(rows), replicates=weights, weights="w", combined=False)


def calibrated(rows, k):
    table = people(rows, wide=k - 1)
    totals = {"(Intercept)": 1.5 * rows} | {f"v{j}": 0.0 for j in range(k - 1)}
    return ip.means("~ x", design=ip.SurveyDesign(table, weights="w").calibrate("~ " + vs(k - 1), totals))


def scattered(n):
    n_people = isqrt(n // 2)
    waves = np.arange(2 * n_people)
    rows = pd.DataFrame({"id": waves // 2, "wave": waves, "state": waves % 2})
    return ip.episodes_from_states(rows, id="id", states="state", time="wave")


def spells_by_waves(rows, k):
    schedule = pd.DataFrame({"id": np.repeat([0, 1], k + 1), "wave": np.tile(np.arange(k + 1), 2)})
    spells = pd.DataFrame({"id": np.arange(rows) % 2, "begin": 0.25 + np.arange(rows) // 2 % k})
    spells["end"] = spells["begin"] + 0.5
    return ip.split_spells(
        spells, id="id", begin="begin", end="end", interviews=schedule.assign(time=schedule["wave"])
    )


def cut(rows, k):
    return ip.r.survSplit(SURV + "x", people(rows).assign(time=k), cut=range(1, k))


def merged(rows, k):
    changes = {"id": 0, "t": range(k), "z": range(k)}
    spells = people(rows).assign(id=0, start=0, time=k)[["id", "start", "time", "event"]]
    return ip.merge_changes(spells, changes, id="id", time="t", start="start", stop="time", event="event")


def finegray(n):
    rows = people(isqrt(36 * n))
    return ip.r.finegray("Surv(time, factor(cause)) ~ x", rows.assign(cause=rows["id"] % 3))


def influence(rows, k):
    class Written:
        name = "written"

        def covariance(self, statistic, sample):
            values = statistic.influence()
            return values.T @ values

    return curves(rows).survival(grid(k), variance=Written())


def crossed(n):
    k = isqrt(n)
    rows = people(max(20 * k, 10 * n * (n < 10_000)), k)
    rows["h"] = np.random.default_rng(1).integers(n // k, size=len(rows))
    return ip.crosstab("~ factor(g) + factor(h)", rows, weights="w")


def discrete(left, right, rows, periods, **options):
    return ip.DiscreteHazard(f"Surv(time, {left}) ~ {right}", **options).fit(
        people(rows, periods=periods), weights="w"
    )


def frailty_curves(n, strata):
    rows = people(n, strata).assign(family=lambda rows: rows["id"] // strata % 20)
    return cox("x + frailty(family, theta = 1) + cluster(family) + strata(g)", rows).baseline_hazard(50)


def gray(n, groups):
    return ip.CumulativeIncidence("Surv(time, cause) ~ g").fit(people(n, groups)).gray_test(1)


def auxiliary(n, **options):
    rows = people(n)
    return ip.ModelBasedCDF(SURV + "x", bandwidth=(1, 10), **options).fit(
        rows, population=pd.concat([rows] * 2)
    )


def density(kind, left, groups=1, **options):
    return kind(left + "g", variance=False, **{"bandwidth": 3} | options).fit(intervals(100 * groups, groups))


def triggering(**options):
    return ip.TriggeringModel(TWO + "x", kappa=3, **options).fit(intervals(1_000))


def by(work, columns):
    """Make a request from a function of the numbers of rows and columns."""
    return lambda n: work(*shape(n, columns))


# A key is a limit's name without MAX_, and then any words that tell apart the requests under one limit.
REQUESTS = {
    "CHARACTERS": lambda n: cox("x" + " " * (n - len(SURV) - 2) + "+g"),
    "NESTING": lambda n: cox("(" * n + "x" + ")" * n),
    "TERMS": lambda n: ip.GLM("x ~ .").fit(people(2 * n, wide=n - 6)),
    "COLUMNS": lambda n: cox("factor(g)", people(10 * n, n)),
    "DESIGN_CELLS": by(
        lambda n, k: ip.PiecewiseExponential(SURV + "factor(g)").fit(people(n, k), weights="w"), 500
    ),
    "VECTOR": lambda n: cox(f"x + I(3 * id %in% 1:{n})".replace("3 * id", "(9 * id)")),
    "SPLINE_DF": lambda n: cox(f"ns(x, df = {n})"),
    "DEGREE": lambda n: cox(f"poly(w, {n})"),
    "CAUSES": lambda n: ip.CumulativeIncidence("Surv(time, g) ~ 1").fit(people(20 * n, n + 1)).incidence(50),
    "BOOTSTRAP": lambda n: ip.means("~ x", people(30), variance=ip.variance.Replicate(n=n)),
    "SUPPLIED_REPLICATES": by(lambda n, k: ip.means("~ x", design=supplied(n, k)), 500),
    "WRITTEN_REPLICATES": by(
        lambda n, k: ip.SurveyDesign(people(n), weights="w").replicate(n=k).replicate_weights(), 500
    ),
    "CALIBRATION": by(calibrated, 40),
    "CUT_CELLS survSplit": lambda n: cut(*shape(n // 15, 100)),
    "CUT_CELLS merge_changes": lambda n: merged(*shape(n // 17, 100)),
    "PANEL_GRID": scattered,
    "SPELL_WAVES": by(spells_by_waves, 1_000),
    "DROPOUT_ROWS": by(lambda n, k: with_dropout(n // 8, k, 8), 100),
    "DROPOUT_PEOPLE": by(lambda n, k: with_dropout(n, k, 1), 100),
    "TABLE_ROWS": by(lambda n, k: curves(20 * k, k).survival(grid(n)), 100),
    "TABLE_ROWS finegray": finegray,
    "COVARIANCES": lambda n: curves(2_000, weights="w").vcov(grid(isqrt(n))),
    "COVARIANCES logrank": lambda n: curves(4 * isqrt(n), isqrt(n)).logrank(),
    "ROW_VALUES": by(lambda n, k: curves(n // 10, 10).pseudo_values(grid(k)), 100),
    "SURVEY_VALUES": by(lambda n, k: ip.means("~ " + vs(k), people(n, wide=k), weights="w"), 100),
    "DERIVATIVES": lambda n: ip.r.survfit(
        cox(vs(19), people(500, wide=19)), newdata=people(n // 10_000, wide=19)
    ),
    "STANDARDIZED": by(
        lambda n, k: ip.GLM("x ~ w").fit(people(n), weights="w").standardize("w", at=grid(k)), 100
    ),
    "EFFECTS": by(lambda n, k: cox(vs(k), people(2_000, wide=k)).effect("v0", at=grid(n)), 50),
    "WIDE_PREDICTIONS": lambda n: cox("factor(g)", people(2_000, 201)).predict_survival(
        people(n // 200, 201), 50
    ),
    "INFLUENCE": by(influence, 500),
    "CROSSTAB": lambda n: ip.crosstab(
        "~ factor(g) + factor(cause)", people(n // 2, 5).assign(d=lambda r: r["id"] // 5), by="d"
    ),
    "TESTED_CELLS": lambda n: crossed(n).test(),
    "CURVE_GROUPS gray_test": lambda n: gray(50 * n, n),
    "CURVE_GROUPS density": lambda n: density(ip.IntervalDensity, "Interval(left, right) ~ ", n),
    "GRAY_CELLS": by(gray, 50),
    "PAIRS": lambda n: curves(20 * isqrt(2 * n), isqrt(2 * n) + 1).logrank(pairwise=True),
    "LIFE_TABLE": lambda n: curves(2_000).life_table(grid(isqrt(n))),
    "TIME_CELLS rates": lambda n: ip.rates(
        SURV + "1", people(20 * isqrt(n)), cuts=grid(isqrt(2 * n)), weights="w"
    ),
    "TIME_CELLS areas": by(
        lambda n, k: ip.MultiState("Surv(time, cause) ~ 1").fit(people(n)).time_in_state(grid(k // 3)), 300
    ),
    "ROW_TIMES": lambda n: cox("tt(x)", people(isqrt(2 * n)), tt="x * t"),
    "EFRON_EVENTS": lambda n: ip.CoxPH(SURV + "x").fit(people(100).assign(f=n // 100), freq_weights="f"),
    "COX_SCORES": lambda n: cox("factor(g)", people(max(n // 1_000, 12_000), 1_000)).residuals("score"),
    "FRAILTY_CURVES": by(frailty_curves, 500),
    "SCALES": lambda n: ip.AFT(SURV + "x + strata(g)").fit(people(20 * n, n)),
    "KNOTS": lambda n: ip.ParametricPH(SURV + "x", baseline="spline", knots=n).fit(people(5_000)),
    "CUTS": lambda n: ip.PiecewiseExponential(SURV + "x", cuts=grid(n)).fit(people(20 * n)),
    "PIECES": by(
        lambda n, k: ip.PiecewiseExponential(SURV + "x + strata(g)", cuts=grid(k - 1)).fit(people(3 * n, n)),
        100,
    ),
    "BASELINE": lambda n: ip.ParametricPH(SURV + "x + strata(g)").fit(people(10 * n, n // 2)),
    "PARAMETRIC_CELLS AFT": by(
        lambda n, k: ip.AFT(SURV + "x + strata(g)").fit(people(n, k - 1), weights="w"), 500
    ),
    "PARAMETRIC_CELLS ParametricPH": by(
        lambda n, k: ip.ParametricPH(SURV + "x + strata(g)").fit(people(n, k // 2), weights="w"), 500
    ),
    "SCORES": by(
        lambda n, k: ip.GLM("factor(g) ~ " + vs(9), family="multinomial").fit(
            people(n, k // 10 + 1, wide=9), weights="w"
        ),
        200,
    ),
    "PERIODS": lambda n: discrete("event", "x", 20, n),
    "PERIODS_AT_RISK": by(lambda n, k: discrete("event", "x", n, k, link="logit"), 500),
    "PERIOD_SCORES": by(lambda n, k: discrete("event", "x", n, k, link="logit").baseline_hazard(), 500),
    "PERIOD_CELLS": lambda n: discrete("event", "x + x:t", *shape(n // 6, 100)),
    "STATES": lambda n: multistate(ip.MultiState, "1", 20 * n, n).occupancy(50),
    "STATE_STEPS": lambda n: multistate(ip.MultiState, "1", n // 100, 10).occupancy(50),
    "PATH_CELLS": lambda n: multistate(ip.MultiStateCox, "x", 400, 5).predict_occupancy(
        people(n // 10_000), 99.9, initial="s0"
    ),
    "INTERVIEW_STATES": lambda n: interviews("1", 100 * n, n),
    "MOVE_COLUMNS": lambda n: interviews("factor(g)", 50 * n, g=np.arange(50 * n) // 2 % (n // 2)),
    "MOVES_A_STEP": lambda n: interviews(
        "offset(o)", 2_000, o=np.log(np.r_[4.7 * n, np.linspace(0.9, 1.1, 1_999)])
    ),
    "STEPS_A_ROW": lambda n: interviews("t", steps=n),
    "STEPS": by(lambda n, k: interviews("t", n, steps=k), 100),
    "STEP_CELLS": lambda n: interviews("t + " + vs(18), n // 400, steps=20, wide=18),
    "PREDICTED_STEPS": lambda n: interviews("t").transition_matrix(people(1), 0, n),
    "PERSON_STEPS": by(lambda n, k: interviews("x + t").predict_occupancy(people(n), k, initial="s0"), 100),
    "AXIS_CELLS": lambda n: density(
        ip.IntervalDensity, "Interval(left, right) ~ ", grid_size=n, bandwidth=0.01
    ),
    "KERNEL_CELLS": lambda n: density(ip.IntervalDensity, "Interval(left, right) ~ ", grid_size=isqrt(n)),
    "GRID_CELLS": lambda n: density(ip.BivariateDensity, TWO, grid_size=isqrt(n)),
    "KAPPAS": lambda n: density(ip.BivariateDensity, TWO).precursor_test(np.linspace(1, 5, n)),
    "TRIGGERING_CUTS": lambda n: triggering(cuts=np.arange(1, n + 1)),
    "TRIGGERING_PREDICTIONS": lambda n: triggering().predict_survival(people(n // 20), np.arange(1, 21)),
    "AUXILIARY_SAMPLE": lambda n: auxiliary(n, variance=False).cdf(50),
    "POPULATIONS": lambda n: auxiliary(30, n_populations=n, n_samples=1).cdf(50),
    "BOOTSTRAP_CURVES": by(lambda n, k: auxiliary(30, n_populations=k, n_samples=n).cdf(50), 50),
    "SIMULATED": lambda n: ip.simulate.clustered_panel(n // 100, psu_size=100),
}

"""Coverage and size with few, unequal PSUs, under the design's and the effective degrees of freedom.

Run as ``python -m tests.studies.effective_df``.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import ipcsurv as ip
from ipcsurv.numerics._confidence import limits
from tests.studies.harness import COVERAGE_TARGET, Harness, csv_table, number, percent

N_PSUS, MEAN_SIZE, SIZE_TARGET = (16, 30, 50), 80, (0.03, 0.07)
COEF = {"x": 0.4, "minorityTRUE": 0.3}
TIME, PSU_SHARE = 0.5, 0.05
RULES = ("design", "effective")


def generate(n_psus, random_state):
    """Draw PSUs of unequal size and weight, two to a stratum, with a minority that lives mostly in a few.

    Durations are correlated within PSUs, and have proportional hazards over the whole population.
    """
    rng = np.random.default_rng(random_state)
    sizes = 10 + rng.poisson(rng.gamma(3, (MEAN_SIZE - 10) / 3, n_psus))
    psu = np.repeat(np.arange(n_psus), sizes)

    def score(share):
        return np.sqrt(share) * rng.normal(size=n_psus)[psu] + np.sqrt(1 - share) * rng.normal(size=len(psu))

    x, minority = score(0.2), rng.random(len(psu)) < (0.02 + rng.beta(0.6, 2.4, n_psus))[psu]
    time = -special.log_ndtr(score(PSU_SHARE)) / np.exp(COEF["x"] * x + COEF["minorityTRUE"] * minority)
    seen = rng.uniform(0.3, 3, len(psu))
    columns = {"time": np.minimum(time, seen), "event": time <= seen, "x": x, "minority": minority}
    columns |= {"band": rng.choice(list("abcd"), len(psu)), "z": score(0.2)}
    weight = rng.lognormal(0, 0.25, n_psus)[psu] * rng.uniform(1, 2, len(psu))
    columns["third"] = rng.integers(3, size=len(psu))
    columns["enclave"] = rng.random(len(psu)) < (0.02 + rng.beta(0.6, 2.4, n_psus))[psu]
    columns["exit"] = pd.Categorical.from_codes(
        columns["event"] * rng.integers(1, 3, len(psu)), ["censored", "job", "other"]
    )
    return pd.DataFrame(columns | {"weight": weight, "psu": psu, "stratum": psu // 2})


def true_survival():
    x, weights = special.roots_hermitenorm(40)
    rates = np.exp(COEF["x"] * x + COEF["minorityTRUE"] * np.arange(2)[:, None])
    return np.exp(-TIME * rates) @ weights / weights.sum()


def analyse(data):
    """Fit once. The standard errors do not depend on the rule, so the design's results follow from them."""
    design, results = ip.SurveyDesign(data, weights="weight", strata="stratum", psu="psu"), {}

    def fit(model, right):
        return model(f"Surv(time, event) ~ {right}", df="effective").fit(design=design)

    cox, km = fit(ip.CoxPH, "x + minority"), fit(ip.KaplanMeier, "minority")
    parts = [
        (cox.summary().table, [*COEF.values()], "linear"),
        (km.survival(TIME), true_survival(), "log-log"),
    ]
    names = iter(["Cox, ``x``", "Cox, minority", "Curve, majority", "Curve, minority"])
    for table, truth, scale in parts:
        margin = special.stdtrit(design.df, 0.975) * table["std_error"].to_numpy()
        usual = np.transpose(limits(table["estimate"].to_numpy(), margin, scale))
        for row, (low, high), true in zip(table.itertuples(), usual, truth, strict=True):
            results[name := next(names), "design"] = 1.0 * (low <= true <= high)
            results[name, "effective"] = 1.0 * (row.conf_low <= true <= row.conf_high)
            results[name, "effective df"] = row.df
            results[name, "t"] = (row.estimate - true) / row.std_error
    wide = fit(ip.CoxPH, "x:strata(third) + minority + band + z:minority + strata(third)")
    incidence = ip.CumulativeIncidence("Surv(time, exit) ~ band", df="effective")
    tests = {
        "Wald, 3 levels": wide.wald_test("band"),
        "Wald, a slope in each group": wide.wald_test([name for name in wide.coef_.index if ":z" in name]),
        "``equal_across_strata``, 3 strata": wide.equal_across_strata(),
        "Log-rank, 4 groups": fit(ip.KaplanMeier, "band").logrank(),
        "Log-rank, a group in few PSUs": fit(ip.KaplanMeier, "enclave").logrank(),
        "Gray's, 4 groups": incidence.fit(design=design).gray_test("job"),
        "``ph_test``, 2 terms": cox.ph_test(),
    }
    for name, test in tests.items():
        results[name, "design"] = 1.0 * (p_value_on(design.df, test) < 0.05)
        results[name, "effective"] = 1.0 * (test.p_value < 0.05)
        results[name, "effective df"], results[name, "F"] = test.df_denominator, test.statistic
    return pd.Series(results).rename_axis(["quantity", "rule"])


def p_value_on(df, test):
    """Refer a test's Wald statistic to Hotelling's distribution on other degrees of freedom."""
    q, left = test.df, df - test.df + 1
    wald_over_q = test.statistic * (test.df_denominator + q - 1) / test.df_denominator
    return special.fdtrc(q, left, wald_over_q * left / df)


def main():
    harness = Harness("effective_df", __doc__, samples=1000)
    studies = [harness.run(partial(generate, n), analyse, seed=seed) for seed, n in enumerate(N_PSUS)]
    means = [study.results.groupby(["quantity", "rule"], sort=False)["estimate"].mean() for study in studies]
    names = list(means[0].index.unique("quantity"))

    def rows(names, target):
        return [[name, *(percent(m[name, rule], target) for m in means for rule in RULES)] for name in names]

    header = [f"{n} PSUs: {rule}" for n in N_PSUS for rule in RULES]
    df = ", ".join(number(m[names[3], "effective df"], 1) for m in means)
    harness.write(
        csv_table(
            f"% coverage of 95% intervals, in {harness.samples:,} samples for each design",
            ["Estimate", *header],
            rows(names[:4], COVERAGE_TARGET),
        ),
        csv_table("% of true nulls rejected at 5%", ["Test", *header], rows(names[4:], SIZE_TARGET)),
        f"The designs have {', '.join(str(n // 2) for n in N_PSUS)} degrees of freedom. The mean effective "
        f"ones for the minority's curve were {df}.",
    )


if __name__ == "__main__":
    main()

"""ipcsurv's side. Each work runs from the data frame to the standard errors."""

from functools import partial
from itertools import product

import numpy as np

import ipcsurv as ip
from ipcsurv.variance import Replicate
from tests.bench.speed.worker import COVARIATES, RESPONSE, RIGHT, at_check_times, main


def design_of(table, **options):
    return ip.SurveyDesign(table, weights="weight", strata="stratum", psu="psu", **options)


def cox(rows, terms="", variance="auto", **inputs):
    fit = ip.CoxPH(f"{RESPONSE} ~ {RIGHT}{terms}", variance=variance).fit(rows, **inputs)
    return fit.coef_, fit.se_


def km(rows, terms="", variance="auto", **inputs):
    table = ip.KaplanMeier(f"{RESPONSE} ~ 1{terms}", variance=variance).fit(rows, **inputs).survival()
    first = table[table["group"] == 0] if "group" in table else table
    return at_check_times(first["time"], first["estimate"], first["std_error"])


def strata_term(rows):
    return " + strata(group)" if rows["group"].any() else ""


def with_design(analyse, rows):
    terms = strata_term(rows)
    return lambda: analyse(None, terms, design=design_of(rows))


def with_clusters(analyse, rows):
    """The sandwich over PSUs with no strata, which is what the rivals that take no design compute."""
    terms = strata_term(rows) + " + cluster(psu)"
    return lambda: analyse(rows, terms, weights="weight")


def svykm(rows):
    def work():
        fit = ip.KaplanMeier("Surv(stop, event) ~ 1").fit(design=design_of(rows))
        fit.survival()
        # svykm(se = TRUE) reports exp(-H), so the answers are compared on H.
        table = fit.cumulative_hazard()
        return at_check_times(table["time"], table["estimate"], table["std_error"])

    return work


def replicates(method, rows, multipliers):
    persons = rows.drop_duplicates("id")
    by_person = np.ascontiguousarray(multipliers)[persons["psu"]]

    def work():
        design = ip.ReplicateDesign(persons, id="id", weights="weight", replicates=by_person, combined=False)
        return cox(rows, variance=Replicate(method=method, progress=False), design=design)

    return work


def with_dropout(analyse, variance, whole, rows, waves):
    """Time the design and the dropout model too if ``whole``. Otherwise all the runs share one of each."""
    persons = rows.drop_duplicates("id")

    def inputs():
        dropout = ip.DropoutModel("dropout ~ x1 + x2", id="id", wave="wave").fit(waves)
        return {"design": design_of(persons, id="id"), "dropout": dropout}

    shared = None if whole else inputs()
    return lambda: analyse(rows, variance=variance, **(shared or inputs()))


def small(rows):
    def work():
        fit = ip.CoxPH(f"Surv(stop, event) ~ {RIGHT}").fit(rows)
        return fit.coef_, fit.se_

    return work


def time_varying(rows):
    def work():
        fit = ip.CoxPH("Surv(stop, event) ~ x1 + x2 + x3 + tt(x1)", tt="x * log(t + 20)").fit(rows)
        return fit.coef_, fit.se_

    return work


def many_levels(rows):
    def work():
        fit = ip.CoxPH(f"{RESPONSE} ~ x1 + x2 + factor(group)").fit(design=design_of(rows))
        return fit.coef_, fit.se_

    return work


def floor(rows):
    """Five passes of exp(Xb) and X'WX in plain NumPy: Newton's arithmetic, with no risk sets or errors."""
    x, weights = np.ascontiguousarray(rows[COVARIATES]), rows["weight"].to_numpy()

    def work():
        for step in range(5):
            rate = weights * np.exp(x @ np.full(x.shape[1], 0.01 * step))
            squares = x.T @ (x * rate[:, None])
        return squares[0], squares[1]

    return work


WORKS = {
    "tt": time_varying,
    "levels": many_levels,
    "floor": floor,
    "svykm": svykm,
    "replicates": partial(replicates, "refit"),
    "linearized": partial(replicates, "linearized"),
    "small": small,
}
for _analyse in (cox, km):
    WORKS[_analyse.__name__] = partial(with_design, _analyse)
    WORKS[f"{_analyse.__name__} clusters"] = partial(with_clusters, _analyse)
    for _variance, _scope in product(("naive", "ipc"), ("whole", "fit")):
        WORKS[f"{_analyse.__name__} {_variance} {_scope}"] = partial(
            with_dropout, _analyse, _variance, _scope == "whole"
        )

if __name__ == "__main__":
    main(WORKS)

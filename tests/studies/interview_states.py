"""Bias and coverage of rates and life expectancies, from the raw wide file of a simulated ageing panel."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import ipcsurv as ip
from tests.studies.harness import COVERAGE_TARGET, Harness, csv_table, number, percent

AGE, UNTIL = 70, 95
MOVES = ["well -> ill", "well -> dead", "ill -> well", "ill -> dead"]
# The generator's log rates, by move: at age 70, for a year of age, for a man and for a degree.
TRUE = np.array(
    [[-2.8, 0.06, -0.2, -0.5], [-4.3, 0.09, 0.5, -0.3], [-1.9, -0.03, 0.1, 0.3], [-2.6, 0.07, 0.4, -0.1]]
)
WOMEN = pd.DataFrame({"sex": "female", "education": ["basic", "degree"]})
ROUTES = {"weights, drop": "drop", "weights, rejoin": "rejoin", "traced, no weights": "bridge"}


@cache
def years(male, degree):
    """Return the years well, ill and in all, by starting state, from Kolmogorov's forward equations."""

    def slope(age, values):
        fall, die_well, recover, die_ill = np.exp(TRUE @ [1, age - 70, male, degree])
        chances = values[:4].reshape(2, 2)
        return np.append(chances @ [[-fall - die_well, fall], [recover, -recover - die_ill]], chances)

    found = solve_ivp(slope, (AGE, UNTIL), [1, 0, 0, 1, 0, 0, 0, 0], rtol=1e-10, atol=1e-12).y[4:, -1]
    return np.c_[found.reshape(2, 2), found.reshape(2, 2).sum(axis=1)]


@cache
def population_years():
    """Average the true years over those seen at that age, in four million people with no dropout."""
    table, totals = np.array([[years(male, degree) for degree in (0, 1)] for male in (0, 1)]), np.zeros(4)
    for seed in range(200):
        file = ip.datasets.ageing_survey(10**6 + seed, n=20_000, complete=True)
        for year in range(2010, 2020, 2):
            near = file[((file[f"age_{year}"] - AGE).abs() < 0.5) & (file[f"health_{year}"] > 0)]
            own = table[
                1 * (near["sex"] == "male"), 1 * (near["education"] == "degree"), near[f"health_{year}"] - 1
            ]
            totals += near["weight"].to_numpy() @ np.c_[own, np.ones(len(own))]
    return totals[:3] / totals[3]


def fitted(file, returners):
    panel = ip.SurveyPanel.from_wide(
        file,
        id="id",
        pattern="{name}_{wave}",
        time="date",
        responded="outcome == 1",
        out_of_scope="outcome == 4",
        missing=[-1, -4, -5],
        returners=returners,
    )
    weighted = returners != "bridge"
    moves = panel.moves(
        {"well": "health == 1", "ill": "health == 2"},
        clock="age",
        died="outcome == 4",
        death_time="death_age",
        traced_until=None if weighted else 2021,
    )
    model = ip.IntervalMultiState(
        "Surv(start, stop, to) ~ I(t - 70) + sex + education",
        id="id",
        state="from",
        exact="dead",
        moves=MOVES,
        step=2,
    )
    design = ip.SurveyDesign(panel.persons, id="id", weights="weight", strata="region", psu="psu")
    dropout = panel.dropout("dropout ~ age + I(health %in% 2)") if weighted else None
    return model.fit(moves, design=design, dropout=dropout)


def analyse(file):
    tables = {}
    for route, returners in ROUTES.items():
        fit, span = fitted(file, returners), {"at": AGE, "until": UNTIL}
        rates = fit.by_move()
        names = rates["from_state"] + " to " + rates["to_state"] + ": " + ["rate", "age", "man", "degree"] * 4
        parts = [rates.assign(truth=TRUE.ravel()).set_axis(names)]
        starts = WOMEN.iloc[[0, 0]].assign(**{"from": ["well", "ill"]})
        reports = {
            ("starting well", "starting ill"): (fit.life_expectancy(starts, **span), years(0, 0)),
            ("gained with a degree",): (
                fit.life_expectancy(WOMEN, initial="well", contrast="difference", **span),
                years(0, 1)[0] - years(0, 0)[0],
            ),
        }
        if returners != "bridge":
            reports["of the population",] = fit.life_expectancy(**span), population_years()
        for labels, (table, truth) in reports.items():
            names = [f"Years {state}, {label}" for label in labels for state in ("well", "ill", "in all")]
            parts.append(table.assign(truth=np.ravel(truth)).set_axis(names))
        tables[route] = pd.concat(parts)[["truth", "estimate", "std_error", "conf_low", "conf_high"]]
    return pd.concat(tables, names=["route", "quantity"])


def main():
    harness = Harness("interview_states", __doc__, samples=1000, people=4500)
    people = harness.options.people
    generate = partial(ip.datasets.ageing_survey, n=people)
    population_years()
    table, lines = harness.run(generate, analyse, seed=0).table.reset_index(), []
    for quantity, part in table.groupby("quantity", sort=False):
        line = [quantity, number(part["truth"].iloc[0], 2)]
        for _, cell in part.iterrows():
            line += [number(cell["bias"] / cell["sd"], 2), percent(cell["coverage"], COVERAGE_TARGET)]
        lines.append(line + [""] * (2 + 2 * len(ROUTES) - len(line)))
    header = ["Quantity", "Truth"]
    header += [f"{route.capitalize()}: {what}" for route in ROUTES for what in ("bias over SD", "% coverage")]
    harness.write(
        csv_table(f"States seen at interviews, in simulated panels of {people:,} people", header, lines)
    )


if __name__ == "__main__":
    main()

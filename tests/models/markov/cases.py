"""Small simulated panels of states, shared by this folder's tests."""

from functools import cache

import pandas as pd

import ipcsurv as ip

MOVES = ["well -> ill", "ill -> well", "well -> dead", "ill -> dead"]
HEALTH = {"well": "health == 1", "ill": "health == 2"}
NEW = pd.DataFrame({"sex": ["female", "male"]})


def panel_of(file, **options):
    settings = {"responded": "outcome == 1", "out_of_scope": "outcome == 4", "returners": "drop"} | options
    return ip.SurveyPanel.from_wide(
        file, id="id", pattern="{name}_{wave}", time="date", missing=[-1, -4, -5], **settings
    )


def moves_of(panel, **options):
    return panel.moves(
        HEALTH, **{"clock": "age", "died": "outcome == 4", "death_time": "death_age"} | options
    )


def design_of(people):
    return ip.SurveyDesign(people, id="id", weights="weight", strata="region", psu="psu")


def model(right="t + sex", **options):
    settings = {"id": "id", "state": "from", "exact": "dead", "moves": MOVES, "step": 2} | options
    return ip.IntervalMultiState(f"Surv(start, stop, to) ~ {right}", **settings)


@cache
def file():
    people = ip.datasets.ageing_survey(1, n=600)
    return people.assign(region=people["region"] % 2, psu=people["psu"] % 8)


@cache
def traced():
    return moves_of(panel_of(file(), returners="bridge"), traced_until=2021)


@cache
def fit():
    return model().fit(traced())


def pairs(long, id, time, state="state"):
    """Turn a row for each observation, as msm takes them, into a row for each pair."""
    following = long.groupby(id)[[time, state]].shift(-1)
    rows = long.assign(start=long[time], stop=following[time], to=following[state], **{"from": long[state]})
    return rows.dropna(subset="to").astype({"to": int}).reset_index(drop=True)

"""Input that is refused, with the column, the rows and a remedy."""

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError
from tests.input.checks import (
    BAD_ROWS,
    DATA,
    NO_CLUSTERS,
    NO_COEFFICIENTS,
    NO_TIMES,
    NO_WEIGHTS,
    ONLY_GROUPS,
    ONLY_MOVES,
    SEVERAL_CAUSES,
    STEPS,
    check,
    clean,
    curve,
    population,
    refuses,
    results,
    same,
    says,
    spoilt,
    time_column,
    warned,
    with_surv,
    without_events,
)
from tests.subjects import design_of


@check(comma="12,5", dot=".", space=" 3")
def test_a_response_held_as_text(subject, case):
    name = subject.left if subject.name in NO_TIMES else time_column(subject)
    refuses(
        subject,
        spoilt(**{name: case}),
        name,
        f"{name} ==" if subject.name in NO_TIMES else "pandas.to_numeric",
    )


@check(comma="12,5", dot=".", space=" 3")
def test_a_covariate_held_as_text(subject, case):
    data = DATA.assign(x=np.where(DATA.id % 5 == 0, case, (DATA.id % 2).astype(str)))
    with pytest.warns(DataWarning) as caught:
        subject.but(right="x").fit(data, **population(subject, data))
    says(caught, "'x' holds numbers as text", "pandas.to_numeric")


@check(NO_WEIGHTS)
def test_weights_held_as_text(subject):
    refuses(subject, spoilt(weight="12,5"), "'weight'", "pandas.to_numeric", weights="weight")


@check(SEVERAL_CAUSES)
def test_an_event_coded_0_1_2(subject):
    name = "lost" if subject.kind is ip.DropoutModel else "event"
    subject = subject if name == "lost" else with_surv(subject)
    refuses(subject, spoilt(**{name: 2}), f"{name} == 2", BAD_ROWS)


@check(ONLY_MOVES)
def test_an_event_coded_yes_no(subject):
    name = (
        "lost" if subject.kind is ip.DropoutModel else "cause" if subject.name in SEVERAL_CAUSES else "event"
    )
    subject = subject if name == "lost" else with_surv(subject)
    data = DATA.assign(**{name: np.where(DATA[name], "yes", "no")})
    refuses(subject, data, name, "censored=" if name == "cause" else f'{name} == "yes"')


@check(NO_TIMES, negative=(-9, "negative"), infinite=(np.inf, "nf"))
def test_an_impossible_time(subject, case):
    name, (value, fault) = time_column(subject), case
    refuses(subject, spoilt(**{name: value}), f"{name} is", fault, f"{BAD_ROWS}. ")


@check(NO_WEIGHTS, negative=(-1, "negative"), infinite=(np.inf, "infinite"), missing=(np.nan, "missing"))
def test_an_impossible_weight(subject, case):
    refuses(subject, spoilt(weight=case[0]), "'weight'", case[1], BAD_ROWS, "Correct", weights="weight")


@check(ONLY_GROUPS)
def test_an_infinite_covariate(subject):
    refuses(subject, spoilt(x=-np.inf), "x is infinite", BAD_ROWS, "Correct")


@check(NO_TIMES)
def test_ends_in_the_wrong_order(subject):
    if time_column(subject) == "left":
        refuses(subject, spoilt(left=5, right=4), "right is before left", BAD_ROWS, "earlier end first")
    else:
        late = with_surv(subject, "entry, time, event")
        refuses(late, spoilt(entry=4, time=4), "time is not after entry", BAD_ROWS, "Correct")


@check(ONLY_MOVES)
def test_no_events(subject):
    data = without_events(DATA.id >= 0)
    if subject.kind is ip.DropoutModel:
        # A panel that loses no one is sound.
        assert (subject.fit(data).weights().weight == 1).all()
    elif subject.name in (*STEPS, "Turnbull", "ModelBasedCDF"):
        fit = warned(
            subject.but(variance=False), data, DataWarning, "no events", subject.left, "Check the coding"
        )
        assert (curve(fit, 2).estimate == (subject.kind is not ip.ModelBasedCDF)).all()
    elif subject.kind is ip.GLM:
        refuses(subject, data, "event is the same in every row", "Check its coding")
    else:
        refuses(subject, data, "no events", subject.left.split(" + ")[0], "Check the coding")


@check(NO_WEIGHTS)
def test_ids_that_do_not_match_the_design(subject):
    design = design_of(DATA) if subject.is_survey else ip.SurveyDesign(DATA, id="id")
    refuses(subject, spoilt(id=777), "'id' is missing from the design", BAD_ROWS, "777", "Add", design=design)
    refuses(subject, DATA.astype({"id": str}), "'id' holds text", "but numbers", "astype", design=design)


@check({"ModelBasedCDF": "the design refuses them, before any estimator sees it"})
def test_repeated_ids(subject):
    with pytest.raises(InputError) as caught:
        subject.fit_survey(spoilt(id=1, wave=DATA.wave[1]))
    says(caught, "'id'", "repeat", BAD_ROWS, "one row")


@check()
def test_misspellings(subject):
    refuses(subject.but(right="gruop"), DATA, "'gruop'", "Did you mean 'group'?")
    refuses(subject.but(contxt={}), DATA, "'contxt'", "Did you mean 'context'?")
    if subject.kind is ip.DropoutModel:
        refuses(subject.but(link="probti"), DATA, "Did you mean 'probit'?")
        refuses(subject.but(wave="wvae"), DATA, "Did you mean 'wave'?")
    else:
        refuses(subject.but(variance="bootsrap"), DATA, "'bootsrap'", "'bootstrap'")
        refuses(subject, DATA, "Did you mean 'weight'?", weights="wieght")


@check(NO_CLUSTERS)
def test_a_single_psu_in_a_stratum(subject):
    data = DATA.assign(psu=DATA.psu * (DATA.region != 2))
    with pytest.raises(InputError) as caught:
        results(subject, data)
    says(caught, "region = 2", "lonely_psu", "'adjust'", "'average'", "'certainty'", "'remove'")
    found = results(subject, DATA, design=design_of(data, lonely_psu="certainty"))
    same(found[:, 0], clean(subject.name)[:, 0])
    assert (found[:, 1] > 0).all()


@check()
def test_past_a_limit(subject):
    terms = " + ".join(f"I(x + {k})" for k in range(40))
    refuses(subject.but(right=f"({terms})^12"), DATA, "past the limit", "fewer")
    too_large = {
        "PiecewiseExponential": {"cuts": np.linspace(0.1, 9, 200_000)},
        "IntervalDensity": {"grid_size": 10**9},
        "BivariateDensity": {"grid_size": 10_000},
    }
    if subject.name in too_large:
        refuses(subject.but(**too_large[subject.name]), DATA, "past the limit")


@check(NO_COEFFICIENTS | {"CoxPH": "it holds such a factor sparse, as its own tests show"} | ONLY_MOVES)
def test_a_factor_with_more_levels_than_memory_allows(subject, monkeypatch):
    monkeypatch.setattr("ipcsurv.formula._memory.memory_limit", lambda: 1e8)
    data = pd.concat([DATA] * 50, ignore_index=True).assign(
        id=lambda d: d.index, town=lambda d: d.index % 999
    )
    with pytest.raises(
        InputError, match=r"6,000 rows and 99\d columns.*past the limit.*0.1 GB.*merge levels"
    ):
        subject.but(right="factor(town)").fit(data)


@check(NO_TIMES)
def test_a_table_past_its_limit(subject):
    fit, times = subject.fit(DATA), np.broadcast_to(1.0, 12_000_000)
    with pytest.raises(InputError, match=r"past the limit.*fewer"):
        curve(fit, times[:500_000] if hasattr(fit, "coef_") else times, pd.concat([DATA] * 10))

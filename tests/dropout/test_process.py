"""The derivatives that the variance engines use, against refits under perturbed weights."""

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning

pytestmark = pytest.mark.filterwarnings("ignore:No one is lost at wave 4")
CASES = [
    {"link": link, "pooled": pooled} | cap
    for link in ("logit", "probit", "cloglog")
    for pooled, cap in ((False, {}), (True, {}), (False, {"max_weight": 1.6}))
]


def process_of(waves, formula="dropout ~ age + jstat + offset(age^2 / 5000)", **options):
    return ip.DropoutModel(formula, id="id", wave="wave", **options).fit(waves)._process


@pytest.fixture(scope="module")
def waves(reference):
    """Some people join late, and wave 4 has no losses."""
    waves = reference.waves.query("id % 7 > 0 or wave > 2")
    return waves[~waves["id"].isin(waves.query("wave == 4 and dropout == 1")["id"])]


@pytest.mark.parametrize("options", CASES, ids=str)
def test_person_influence_is_the_derivative_of_a_refit(waves, options):
    process = process_of(waves, **options)
    nudges = np.random.default_rng(0).standard_normal((len(process.ids), 3))
    slopes = (process.refit(1 + 1e-4 * nudges) - process.refit(1 - 1e-4 * nudges)) / 2e-4
    np.testing.assert_allclose(nudges.T @ process.person_influence, slopes, atol=1e-6)


@pytest.mark.parametrize("options", CASES, ids=str)
def test_log_weight_gradient_is_the_derivative_of_the_weights(waves, options):
    process = process_of(waves, **options)
    steps = 1e-7 * np.eye(process.n_terms)
    up, down = (process.replicate_cell_weights(process.coefficients + sign * steps) for sign in (1, -1))
    gradient = process.log_weight_gradient(np.arange(process.n_cells)) * process.cell_weights[:, None]
    np.testing.assert_allclose(gradient, (up - down) / 2e-7, atol=1e-6)
    assert process.cell_capped.any() == ("max_weight" in options)


@pytest.mark.parametrize("options", CASES[:2] + CASES[-1:], ids=str)
def test_a_refit_under_counts_is_a_fit_to_copies(waves, options):
    process = process_of(waves, **options)
    counts = np.random.default_rng(1).poisson(1.0, (len(process.ids), 40))
    weights = process.replicate_cell_weights(process.refit(counts.astype(float)))
    people = pd.DataFrame({"id": process.ids.repeat(counts[:, -1])}).reset_index(names="copy")
    copies = people.merge(waves)
    model = ip.DropoutModel(
        "dropout ~ age + jstat + offset(age^2 / 5000)", id="copy", wave="wave", **options
    ).fit(copies)
    cells = process.locate(copies["id"], copies["wave"], np.ones(len(copies), dtype=bool))
    np.testing.assert_allclose(weights[cells, -1], model.weights()["weight"], rtol=1e-8)


def test_a_failed_replicate_is_missing_and_spoils_no_other(waves):
    process = process_of(waves)
    case_weights = np.ones((len(process.ids), 2))
    case_weights[3, 0] = np.nan
    weights = process.replicate_cell_weights(process.refit(case_weights))
    assert np.isnan(weights[:, 0]).all()
    np.testing.assert_allclose(weights[:, 1], process.cell_weights)


def test_a_replicate_with_no_losses_has_weights_of_one(waves):
    process = process_of(waves)
    stayed = ~process.ids.isin(waves.query("dropout == 1")["id"])
    weights = process.replicate_cell_weights(process.refit(stayed[:, None].astype(float)))
    rows = waves[waves["id"].isin(process.ids[stayed])]
    cells = process.locate(rows["id"], rows["wave"], np.ones(len(rows), dtype=bool))
    np.testing.assert_allclose(weights[cells], 1.0, atol=1e-6)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_a_group_that_is_never_lost_adds_nothing_to_the_adjustment(waves, link):
    """Its coefficient is infinite, but the weights and their derivatives have limits."""
    safe = waves.query("wave == 2 and dropout == 0 and id % 9 == 0").assign(id=lambda t: -t["id"], safe=1)
    others = waves.query("wave == 2").assign(safe=0)
    both = process_of(pd.concat([others, safe]), "dropout ~ safe + age", link=link)
    alone = process_of(others, "dropout ~ age", link=link)
    expected = np.zeros((both.n_cells, len(both.ids)))
    expected[: alone.n_cells, : len(alone.ids)] = (
        alone.log_weight_gradient(np.arange(alone.n_cells)) @ alone.person_influence.T
    )
    np.testing.assert_allclose(
        both.log_weight_gradient(np.arange(both.n_cells)) @ both.person_influence.T, expected, atol=1e-7
    )


def test_a_pooled_model_says_which_rows_it_leaves_out(waves):
    with pytest.warns(DataWarning, match=f"wave 4.*leaves out {(waves['wave'] == 4).sum()} rows"):
        process_of(waves, pooled=True)

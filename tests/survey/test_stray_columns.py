"""Columns that a pattern takes for replicates, and weights that change from wave to wave."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning

_RNG = np.random.default_rng(0)
W = _RNG.choice([200.0, 1000.0], 200)
FACTORS = 1 + _RNG.choice([-1, 0, 0, 1], (200, 16)) * 2**-0.5
DATA = pd.DataFrame(W[:, None] * FACTORS, columns=[f"rep{k}" for k in range(1, 17)]).assign(w=W)


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("rep", 1, "the same for everyone"),
        ("rep99", np.arange(200) % 2, "another scale"),
        ("rep_pooled", W * 1.1, "no number"),
        ("rep0", W, "equals the full-sample weight"),
    ],
)
def test_a_stray_column_is_named_and_the_remedy_works(name, values, reason):
    data = DATA.assign(**{name: values})
    with pytest.warns(DataWarning, match=f"'{name}' is unlike the rest: .*{reason}"):
        ip.ReplicateDesign(data, weights="w", replicates="rep", type="sdr")
    listed = ip.ReplicateDesign(data, weights="w", replicates=list(DATA.columns[:16]), type="sdr")
    assert listed.n_replicates == 16


def test_an_agencys_wave_weights_go_with_a_design_that_has_none():
    panel = ip.datasets.jobless_panel()
    rows = ip.split_spells(panel.spells, begin="begin", end="end", event="ended", interviews=panel.interviews)
    dropout = ip.DropoutModel("dropout ~ age", id="id", wave="wave").fit(panel.waves)
    columns = {"id": "id", "strata": "region", "psu": "psu"}
    cox = ip.CoxPH("Surv(start, stop, event) ~ sex", variance="binder")
    expected = cox.fit(
        rows, design=ip.SurveyDesign(panel.persons, weights="weight", **columns), dropout=dropout
    )
    expected, weights = expected.se_, expected._sample.weights
    found = cox.fit(rows, design=ip.SurveyDesign(panel.persons, **columns), weights=weights).se_
    assert_allclose(found, expected)

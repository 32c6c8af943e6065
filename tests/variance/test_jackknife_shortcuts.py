"""The jackknife's closed form and its quick weights equal what its replicates give when written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.variance import Replicate
from tests.subjects import people

DATA = people().assign(psu=lambda d: d["id"] // 3 % 30, region=lambda d: d["region"].where(d["id"] != 7, 9))
DATA = DATA.assign(population=np.where(DATA["region"] == 1, 30, 90))
LINEARIZED = Replicate(method="linearized")


@pytest.mark.parametrize("engine", [LINEARIZED, "replicate"])
@pytest.mark.parametrize("mse", [True, False])
@pytest.mark.parametrize("lonely", ["adjust", "average", "remove"])
def test_generated_replicates_equal_the_same_ones_supplied(lonely, mse, engine):
    columns = {"weights": "weight", "strata": "region", "psu": "psu", "fpc": "population"}
    made = ip.SurveyDesign(DATA, lonely_psu=lonely, **columns).replicate("jackknife", mse=mse)
    scales = {"type": "other", "scale": made.scale, "rscales": made.rscales, "mse": mse}
    supplied = ip.ReplicateDesign(DATA, weights="weight", replicates=made.replicate_weights(), **scales)
    found, expected = (
        ip.KaplanMeier("Surv(entry, time, event) ~ group", variance=engine).fit(design=d).survival([2, 5, 9])
        for d in (made, supplied)
    )
    assert_allclose(found["std_error"], expected["std_error"], rtol=1e-9)


@pytest.mark.parametrize("method", ["linearized", "refit"])
def test_counted_rows_equal_the_cases_written_out(method):
    cox = ip.CoxPH("Surv(time, event) ~ x", ties="breslow", variance=Replicate("jackknife", method=method))
    counted = cox.fit(DATA[:40], freq_weights="weight").se_
    cases = DATA.loc[DATA.index[:40].repeat(DATA["weight"][:40])].drop(columns="id")
    assert_allclose(counted, cox.fit(cases).se_, rtol=1e-6)

"""Several auxiliary variables, through one index."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning
from ipcsurv.models.population._index import expected_ranks, fit_direction


def population(seed, size):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(size, 3)), columns=["a", "b", "noise"])
    table["g"] = rng.choice(["u", "v"], size)
    table["true"] = 20 + 2 * table.a - table.b + 2 * (table.g == "v") + rng.normal(size=size)
    limit = rng.uniform(10, 50, size)
    return table.assign(time=np.minimum(table.true, limit), event=table.true <= limit)


def fit(table, n, right="a + b + g + noise", **options):
    model = ip.ModelBasedCDF(f"Surv(time, event) ~ {right}", **{"variance": False, **options})
    return model.fit(table[:n], population=table)


def test_uncensored_ranks_are_midranks():
    time = np.array([3.0, 1, 3, 7, 2])
    assert_allclose(expected_ranks(time, time > 0), (stats.rankdata(time) - 0.5) / 5)
    # A time censored at 2 is as likely to be either of the two later ones.
    assert_allclose(expected_ranks(np.arange(1.0, 5), np.arange(4) != 1), [1 / 8, 5 / 8, 7 / 16, 13 / 16])


def test_a_sampled_units_index_leaves_it_out():
    table = population(0, 25)
    time, event, x = table.time.to_numpy(), table.event.to_numpy(), table[["a", "b"]].to_numpy()
    ranks, whole = expected_ranks(time, event), np.column_stack([np.ones(25), x - x.mean(axis=0)])
    unit = (whole @ np.linalg.lstsq(whole, ranks, rcond=None)[0]).std()
    slopes = [np.linalg.lstsq(np.delete(whole, i, 0), np.delete(ranks, i), rcond=None)[0] for i in range(25)]
    assert_allclose(fit_direction(time, event, x)[1], (whole * slopes)[:, 1:].sum(axis=1) / unit)


def test_the_index_finds_the_true_direction():
    model = fit(population(0, 3000), 2000, bandwidth=(1, 0.5))
    assert_allclose(model.index_ / model.index_["a"], [1, -0.5, 1, 0], atol=0.08)
    assert "Index:" in repr(model.summary())
    medians = model.conditional_median({"a": [0, 1], "b": [0, 0], "g": ["u", "u"], "noise": [0, 0]})
    assert_allclose(medians.estimate, [20, 22], atol=0.3)


def test_the_index_beats_one_variable_and_the_bootstrap_knows_its_error():
    times, errors, reported = np.array([19, 21, 23]), [], []
    for seed in range(40):
        table = population(seed, 600)
        models = [fit(table, 80, right, bandwidth=(1, 1)) for right in ("a + b + g + noise", "a")]
        errors.append(
            [m.cdf(times).estimate - (table.true.to_numpy() <= times[:, None]).mean(1) for m in models]
        )
        if seed < 8:
            reported.append(models[0].bootstrap(times, n_populations=3).variance[:3])
    index, single = np.square(errors).mean(axis=(0, 2))
    assert index < 0.8 * single
    assert np.sqrt(np.mean(reported) / index) == pytest.approx(1, abs=0.2)


def test_units_and_repeated_columns_change_nothing():
    table = population(1, 200)
    expected = fit(table, 60).cdf([19, 22]).estimate
    for right in ("I(1000 * a + 5) + b + g + noise", "a + b + g + noise + I(a - b)", "0 + g + a + b + noise"):
        assert_allclose(fit(table, 60, right).cdf([19, 22]).estimate, expected, atol=1e-9)


def test_too_many_columns_get_a_warning():
    with pytest.warns(DataWarning, match="4 columns for .* events"):
        fit(population(0, 60), 18)

"""Generated and supplied replicate weights."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ipcsurv import ReplicateDesign, SurveyDesign
from ipcsurv.exceptions import DataWarning, DesignError, InputError, VarianceWarning
from ipcsurv.survey._generated_replicates import generate_replicates
from tests.survey.totals import R, apply_steps, covariance, weighted_values

DESIGNS = R["designs"]
ONE_STAGE = [name for name, options in DESIGNS.items() if np.ndim(options.get("fpc")) == 0]
PLAIN = {"id": "id", "weights": "w", "strata": "h", "psu": "psu"}


def assert_bootstrap_is_unbiased(design, n=20_000):
    """Squared deviations average to the linearised variance, within four simulation standard errors."""
    replicates = design._replicates(n=n, random_state=3)
    totals = np.zeros((replicates.n_units, 2))
    np.add.at(totals, replicates.units, weighted_values(design))
    multipliers = replicates.multipliers(0, n)
    assert multipliers.min() >= 0
    assert_allclose(multipliers.mean(axis=1), 1, atol=5 / np.sqrt(n))
    squares = ((multipliers - 1).T @ totals) ** 2 * replicates.scale * (n - 1)
    error = squares.mean(axis=0) - np.diag(covariance(design))
    assert (np.abs(error) < 4 * squares.std(axis=0) / np.sqrt(n)).all()


@pytest.mark.parametrize("name", DESIGNS)
def test_the_bootstrap_expects_the_linearised_variance(people, name):
    assert_bootstrap_is_unbiased(apply_steps(SurveyDesign(people, **DESIGNS[name]), ["gaps"]))


@pytest.mark.parametrize("first_fraction", [0.9, 1.0])
def test_the_bootstrap_counts_later_stages_where_they_dominate(people, first_fraction):
    people = people.assign(f1=first_fraction, f3=0.3, w=1.0)
    for column in ("y1", "y2"):
        people[column] -= people.groupby("upsu")[column].transform("mean")
    design = SurveyDesign(people, weights="w", strata="h", psu=["psu", "ssu", "id"], fpc=["f1", "f2", "f3"])
    assert_bootstrap_is_unbiased(design)


def test_the_bootstrap_draws_one_psu_fewer_than_each_stratum_has(people):
    factors = SurveyDesign(people, **PLAIN).replicate(n=50).replicate_weights() / people[["w"]].to_numpy()
    by_psu = pd.DataFrame(factors).groupby([people.h, people.psu])
    assert_allclose(by_psu.max(), by_psu.min())
    for _, stratum in by_psu.first().groupby("h"):
        draws = stratum.to_numpy() * (len(stratum) - 1) / len(stratum)
        assert_allclose(draws, draws.round(), atol=1e-12)
        assert_allclose(draws.sum(axis=0), len(stratum) - 1)


@pytest.mark.parametrize("name", ONE_STAGE)
@pytest.mark.parametrize("steps", [[], ["gaps"]])
def test_the_jackknife_of_a_total_is_the_linearised_variance(people, name, steps):
    design = apply_steps(SurveyDesign(people, **DESIGNS[name]), steps)
    assert_allclose(covariance(design.replicate("jackknife", mse=True)), covariance(design), rtol=1e-9)


@pytest.mark.parametrize("options", [{"type": "brr"}, {"type": "Fay"}, {"type": "fay", "rho": 0.8}])
@pytest.mark.parametrize("n_strata", [1, 3, 4, 11, 26, 50])
def test_half_samples_of_a_total_are_the_linearised_variance(options, n_strata):
    rng = np.random.default_rng(n_strata)
    h = np.repeat(np.arange(n_strata), 4)
    d = {"h": h, "psu": [0, 1] * (2 * n_strata), "f": rng.random(n_strata)[h], "y": rng.normal(size=len(h))}
    design = SurveyDesign(d, weights=rng.uniform(1, 5, len(h)), strata="h", psu="psu", fpc="f")
    assert_allclose(covariance(design.replicate(**options), ["y"]), covariance(design, ["y"]), rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "type"), [("three_from_fpc", "bootstrap"), ("counts", "jackknife"), ("pairs", "fay")]
)
def test_blocks_of_any_size_give_the_same_replicates(people, name, type):
    replicates = SurveyDesign(people, **DESIGNS[name])._replicates(type, 400)
    blocks = [replicates.multipliers(start, start + 7) for start in range(0, replicates.n, 7)]
    assert_array_equal(np.hstack(blocks), replicates.multipliers(0, replicates.n))


@pytest.mark.parametrize("name", ["stratified", "repeated_labels", "two_counts"])
def test_a_seed_fixes_the_draws_whatever_the_order_of_the_rows(people, name):
    def draw(frame, seed):
        design = SurveyDesign(frame, id="id", **DESIGNS[name]).replicate(n=9, random_state=seed)
        return design.replicate_weights()[np.argsort(frame.id.to_numpy())]

    assert_array_equal(draw(people, 4), draw(people.iloc[::-1], 4))
    assert not np.array_equal(draw(people, 4), draw(people, 5))


@pytest.mark.parametrize("type", ["bootstrap", "jackknife", "brr"])
def test_many_psus_need_no_square_table(type):
    psu = np.arange(60_000)
    tracemalloc.start()
    replicates = generate_replicates(psu, psu // 2, type, 60_000, 0)
    block = replicates.multipliers(20_000, 20_004)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6
    assert_allclose(block.reshape(-1, 2, 4).sum(axis=1), 2)


def test_few_replicates_limit_the_degrees_of_freedom(people):
    design = SurveyDesign(people, **PLAIN)
    assert [design.replicate(n=n).df for n in (5, 500)] == [4, 9]


def test_first_stage_methods_say_what_they_leave_out(people):
    with pytest.warns(VarianceWarning, match="only the first stage"):
        jackknife = SurveyDesign(people, **DESIGNS["two_counts"]).replicate("jackknife")
    assert_allclose(covariance(jackknife), covariance(SurveyDesign(people, **DESIGNS["counts"])))
    with pytest.raises(DesignError, match="which has no variance"):
        SurveyDesign(people.assign(f1=1), **DESIGNS["two_fractions"]).replicate("jackknife")
    with pytest.raises(DesignError, match="nothing to resample"):
        SurveyDesign(people.assign(f1=1), **DESIGNS["fractions"]).replicate()
    with pytest.raises(DesignError, match="only one in 1 stratum"):
        generate_replicates(np.arange(3), np.array([0, 0, 1]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"type": "jacknife"}, "Did you mean 'jackknife'"),
        ({"type": "brr"}, "exactly two PSUs.* 3 to 4 in 3 strata"),
        ({"n": 1}, "at least 2"),
        ({"n": 10**9}, "past the limit"),
        ({"rho": 0.5}, "only to type='fay'"),
        ({"random_state": "a"}, "random_state"),
    ],
)
def test_bad_options(people, options, message):
    with pytest.raises(InputError, match=message):
        SurveyDesign(people, **PLAIN).replicate(**options)


def test_a_huge_table_of_weights_is_refused():
    with pytest.raises(InputError, match="past the limit"):
        SurveyDesign({"x": np.zeros(20_000)}).replicate("jackknife").replicate_weights()


NAMES = [f"rep{k}" for k in range(6)]


@pytest.fixture
def survey(people):
    factors = np.random.default_rng(1).uniform(0.3, 1.7, (len(people), 6))
    return people.join(pd.DataFrame(factors * people[["w"]].to_numpy(), columns=NAMES))


def test_columns_patterns_and_arrays_agree(survey):
    table = survey[NAMES]
    expected = np.cov(table.T.to_numpy() @ survey[["y1", "y2"]].to_numpy(), rowvar=False)
    polars = pytest.importorskip("polars").DataFrame(table.to_dict("list"))
    for spec in (NAMES, table.columns, r"^rep\d", table, table.to_numpy(), table.to_numpy().tolist(), polars):
        design = ReplicateDesign(survey, weights="~w", replicates=spec)
        assert_allclose(covariance(design), expected, rtol=1e-10)
        assert_allclose(design.replicate_weights(), table, rtol=1e-14)
    for frame in (
        survey.iloc[::-1].set_axis([0] * len(survey)),
        survey.convert_dtypes(),
        survey.astype(object),
    ):
        assert_allclose(covariance(ReplicateDesign(frame, weights="w", replicates="^rep")), expected)


def test_zero_weights_in_supplied_replicates(survey):
    whole = ReplicateDesign(survey, weights="w", replicates=NAMES).subset(survey.w0 > 0)
    survey.loc[survey.w0 == 0, NAMES] = 0.0
    assert_allclose(covariance(ReplicateDesign(survey, weights="w0", replicates=NAMES)), covariance(whole))


@pytest.mark.parametrize(("type", "n"), [("bootstrap", 40), ("bootstrap", 500), ("jackknife", 14)])
def test_exported_weights_read_back(people, type, n):
    made = SurveyDesign(people, **PLAIN).replicate(type, n=n, random_state=0)
    options = {"type": made.type, "scale": made.scale, "rscales": made.rscales}
    design = ReplicateDesign(people, weights="w", replicates=made.replicate_weights().round(6), **options)
    assert_allclose(covariance(design), covariance(made), rtol=1e-6)
    assert design.df == made.df


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": "^rpe"}, "matches no column"),
        ({"replicates": "rep("}, "not a regular expression"),
        ({"replicates": "^w"}, "the design's weight or id"),
        ({"replicates": ["rep0", "rpe1"]}, "Did you mean 'rep1'"),
        ({"replicates": ["rep0", "rep0"]}, "twice"),
        ({"replicates": ["rep0"]}, "at least 2"),
        ({"replicates": ["rep0", "sex"]}, "numeric, but 'sex'"),
        ({"replicates": ["rep0", "gap"]}, r"'gap' is missing or infinite in 1 row \(position 2\)"),
        ({"replicates": np.ones((6, 9))}, r"shape \(6, 9\)"),
        ({"replicates": np.ones((2, 2, 2))}, r"shape \(2, 2, 2\)"),
        ({"weights": "w0"}, "where the sampling weight is zero"),
        ({"type": "bootstarp"}, "Did you mean 'bootstrap'"),
        ({"type": "fay"}, "needs rho"),
        ({"type": "fay", "rho": 1}, "rho must be"),
        ({"rho": 0.5}, "only to type='fay'"),
        ({"type": "JKn"}, "needs rscales"),
        ({"rscales": [1, 2]}, "one for each of the 6 replicates"),
        ({"rscales": -1}, "not negative"),
        ({"scale": 0}, "scale must be"),
        ({"combined": "no"}, "combined="),
    ],
)
def test_bad_supplied_replicates(survey, options, message):
    survey["gap"] = survey.rep1.where(survey.index != 2)
    with pytest.raises(InputError, match=message):
        ReplicateDesign(survey, **({"weights": "w", "replicates": NAMES} | options))


def test_a_table_of_replicates_in_another_order_is_refused(survey):
    with pytest.raises(InputError, match="another order"):
        ReplicateDesign(survey, weights="w", replicates=survey[NAMES].iloc[::-1])


@pytest.mark.parametrize(
    ("options", "category", "message"),
    [
        ({"combined": False}, DataWarning, "pass combined=True"),
        ({"weights": None}, DataWarning, "matching full-sample weight"),
        ({"replicates": ["f1", "f2"]}, DataWarning, "pass combined=False"),
        ({"replicates": ["rep0", "coded"]}, DataWarning, r"negative weights in 1 replicate \('coded'\)"),
        ({"type": "jackknife"}, VarianceWarning, "taken as 5/6"),
        ({"type": "other"}, VarianceWarning, "neither scale nor rscales"),
        ({"type": "brr", "scale": 3}, VarianceWarning, "fixes scale"),
    ],
)
def test_doubtful_supplied_replicates(survey, options, category, message):
    survey["coded"] = survey.rep1.where(survey.index != 2, -9)
    with pytest.warns(category, match=message):
        ReplicateDesign(survey, **({"weights": "w", "replicates": NAMES} | options))

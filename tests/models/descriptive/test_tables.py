"""What survey tables do beyond R's numbers: contrasts, limits, slips, pooling, saving and labels."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError, VarianceError, VarianceWarning
from ipcsurv.report import Result

RESULTS = ["estimate", "std_error", "conf_low", "conf_high"]
CALLS = {
    "means": lambda **given: ip.means("~ age + region", by="sex", deff=True, **given),
    "totals": lambda **given: ip.totals("~ age + region", by="sex", **given),
    "ratios": lambda **given: ip.ratios("x1 ~ age", by="sex", **given),
    "quantiles": lambda **given: ip.quantiles("~ x1", q=[0.3, 0.5], by="sex", **given),
    "crosstab": lambda **given: ip.crosstab("~ region + sex", within="sex", **given),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def design_of(persons):
    return ip.SurveyDesign(persons, id="id", weights="weight", strata="region", psu="psu")


@pytest.fixture(scope="module")
def design(reference):
    return design_of(reference.persons)


@pytest.fixture(scope="module")
def dropout(reference):
    return ip.DropoutModel("dropout ~ age + jstat", id="id", wave="wave").fit(reference.waves)


@pytest.fixture(scope="module")
def imputed(reference):
    people, rng = reference.persons, np.random.default_rng(0)
    gaps = rng.random(len(people)) < 0.2
    drawn = (
        {name: rng.permutation(people[name].to_numpy()) for name in ("age", "x1", "sex")} for _ in range(3)
    )
    return [
        design_of(people.assign(**{k: people[k].mask(gaps, v) for k, v in each.items()})) for each in drawn
    ]


@each_call
def test_every_engine_gives_errors_that_agree_with_the_covariances(call, design, dropout):
    found = {}
    for variance in ("ipc", "naive", "robust", "model", "jackknife"):
        summary = call(design=design, dropout=dropout, wave=4, variance=variance)
        found[variance] = summary.table["std_error"]
        assert_allclose(np.sqrt(np.diag(summary.vcov())), found[variance], atol=1e-9)
        assert (Result.of(summary.table).owners >= 0).all()
    assert_allclose(found["ipc"], found["jackknife"], rtol=0.15)
    assert not np.allclose(found["ipc"], found["naive"], rtol=1e-4)
    assert call(design=design, variance=False).table[RESULTS[1:]].isna().all(axis=None)


@each_call
def test_a_table_is_pooled_saved_and_pickled(call, imputed, tmp_path):
    files = [call(design=design) for design in imputed]
    pooled, names = ip.pool(files), files[0].vcov().index
    assert_allclose(
        pooled.table["estimate"], np.mean([f.table["estimate"] for f in files], axis=0), rtol=0.01
    )
    assert "pooled" in pooled.summary().to_markdown()
    text = f"{names[-1]} - {names[0]}"
    expected = ip.pool(files, lambda file: file.contrast(text)).table
    assert_allclose(pooled.contrast(text)[RESULTS], expected[RESULTS])
    ip.save(files[0], tmp_path / "table.json")
    for copy in (ip.load(tmp_path / "table.json"), pickle.loads(pickle.dumps(files[0]))):
        assert (repr(copy), copy.to_markdown()) == (repr(files[0]), files[0].to_markdown())
        assert_allclose(copy.contrast(text)[RESULTS], files[0].contrast(text)[RESULTS])


@each_call
def test_effective_degrees_of_freedom_reach_tables_and_contrasts(call, design):
    usual, own = call(design=design), call(design=design, df="effective")
    names = own.vcov().index
    assert (own.table["df"] <= design.df).all()
    assert_allclose(own.contrast(names[0])["df"], own.table["df"][0])
    assert_allclose(own.contrast(names[0])["estimate"], usual.table["estimate"][0])


def test_the_difference_between_domains_is_a_regressions_slope(design, dropout):
    given = {"design": design, "dropout": dropout, "wave": 5}
    difference = ip.means("~ age", by="sex", **given).contrast()
    assert difference["contrast"].item() == "age[sex=M] - age[sex=F]"
    slope = ip.GLM("age ~ sex").fit(**given).contrast("sexM")
    assert_allclose(difference[RESULTS[:2]], slope[RESULTS[:2]], rtol=1e-7)
    with pytest.raises(InputError, match="no domains"):
        ip.means("~ age + x1", design=design).contrast()


def test_a_function_with_replicates_refits_the_dropout_model(design, dropout):
    def by_sex(rows, weights):
        return (rows["age"] * weights).groupby(rows["sex"]).sum()

    given = {
        "design": design,
        "dropout": dropout,
        "wave": 5,
        "variance": ip.variance.Replicate(n=20, random_state=1),
    }
    own, built_in = ip.with_replicates(by_sex, **given), ip.totals("~ age", by="sex", **given)
    assert_allclose(own.table[RESULTS], built_in.table[RESULTS])
    assert_allclose(own.contrast("M - F")[RESULTS], built_in.contrast()[RESULTS])


def test_slips_with_a_function():
    rows = {"x": [1.0, 2, 4, 8, 16, 32]}
    with pytest.warns(VarianceWarning, match="uses its second argument"):
        ip.with_replicates(lambda rows, weights: rows["x"].mean(), rows)
    with pytest.warns(VarianceWarning, match="moves in steps"):
        ip.with_replicates(lambda rows, w: rows["x"].iloc[np.searchsorted(w.cumsum(), w.sum() / 2)], rows)
    with pytest.raises(InputError, match="returned a DataFrame"):
        ip.with_replicates(lambda rows, weights: rows, rows)
    with pytest.raises(VarianceError, match="bootstrap"):
        ip.with_replicates(lambda rows, weights: weights @ rows["x"], rows, variance="robust")


def test_the_limits_of_a_share_stay_between_0_and_1():
    people = pd.DataFrame({"g": np.repeat([1, 2], 20), "ill": [1] + [0] * 39})
    means = ip.means("~ ill + factor(ill)", people, by="g")
    for table in (means.table, ip.crosstab("~ ill + g", people).table, ip.ratios("ill ~ g", people).table):
        assert table[["conf_low", "conf_high"]].stack().between(0, 1).sum() == 2 * len(table)
    exact = stats.binomtest(0, 20).proportion_ci().high
    assert_allclose(means.table["conf_high"][[3, 5]], exact)
    with pytest.warns(DataWarning, match="same answer"):
        pooled = ip.pool([means, ip.means("~ ill + factor(ill)", people, by="g")])
    assert_allclose(pooled.table["conf_high"][3], exact)


def test_a_domain_in_one_psu_is_named_and_spoils_no_other(design):
    by = "~ I(ifelse(region == 'east' & psu == 1, 'alone', sex))"
    with pytest.warns(VarianceWarning, match="alone.* lie in one PSU"):
        means = ip.means("~ age", design=design, by=by)
    assert means.table["std_error"].isna().sum() == 1
    with pytest.warns(VarianceWarning, match="lie in one PSU"):
        assert np.isfinite(means.vcov("jackknife").to_numpy()).sum() == 4


def test_a_total_with_no_design_knows_the_size_of_the_sample(reference):
    people = reference.persons
    older = people["weight"] * (people["age"] > 50)
    table = ip.totals("~ I(age > 0)", people, weights="weight", subset="age > 50").table
    assert_allclose(table[RESULTS[:2]].iloc[1], [older.sum(), older.std() * len(people) ** 0.5])
    counted = ip.totals("~ x", {"x": [1, 5], "n": [3, 2]}, freq_weights="n")
    assert_allclose(counted.table[RESULTS[:2]].iloc[0], [13, np.std([1, 1, 1, 5, 5], ddof=1) * 5**0.5])
    assert "totals are of the sample" in repr(counted)


def test_totals_that_are_not_the_populations_are_questioned(reference, design):
    people = reference.persons.assign(scaled=lambda p: p["weight"] / p["weight"].mean())
    with pytest.warns(DataWarning, match="scaled to the sample"):
        ip.totals("~ age", people, weights="scaled")
    with pytest.warns(DataWarning, match="falls short"):
        ip.totals("~ ifelse(age > 50, NA, age)", design=design)
    with pytest.warns(DataWarning, match="once for each"):
        ip.totals("~ age", reference.waves, design=design)
    assert len(ip.totals("~ age", reference.waves, design=design, by="wave").table) == 5
    scaled, given = (ip.means("~ age", people, weights=w, deff=True) for w in ("scaled", "weight"))
    assert "with replacement" in repr(scaled)
    assert_allclose(scaled.table["deff"], given.table["deff"] * (1 - len(people) / people["weight"].sum()))


def test_unweighted_tables_have_the_textbooks_answers():
    counts = np.array([[12, 7, 9], [5, 14, 0], [8, 8, 3]])
    cells = pd.DataFrame([(i, j, counts[i, j]) for i, j in np.ndindex(3, 3)], columns=["a", "b", "n"])
    test = ip.crosstab("~ a + b", cells, freq_weights="n").test()
    assert_allclose([test.statistic, test.p_value], stats.chi2_contingency(counts)[:2])
    twice = pd.concat([cells.assign(g=1), cells[cells["b"] < 2].assign(g=2)])
    both = ip.crosstab("~ a + b", twice, by="g", freq_weights="n").test()
    assert_allclose([both.statistic, both.df], [test.statistic + stats.chi2_contingency(counts[:, :2])[0], 6])
    within = ip.crosstab("~ a + b", cells, freq_weights="n", within="b").table
    assert_allclose(within["estimate"], (counts / counts.sum(axis=0)).ravel())
    values, q = np.random.default_rng(0).normal(size=40), [0.1, 0.25, 0.5, 0.7, 1]
    found = ip.quantiles("~ x", {"x": values, "w": [0.1] * 40}, weights="w", q=q).table["estimate"]
    assert_allclose(found, np.quantile(values, q, method="inverted_cdf"))


def test_standardised_differences_and_quartiles():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"g": np.repeat([0, 1], 101), "x": rng.normal(size=202), "f": rng.choice(3, 202)})
    summary = ip.describe("~ x + I(f == 0) + factor(f)", people, by="g", smd=True, spread="iqr")
    table, x = summary.table, people.groupby("g")["x"]
    shares = pd.crosstab(people["g"], people["f"], normalize="index").to_numpy()
    gap, p = shares[1, 1:] - shares[0, 1:], shares[:, 0]
    spread = sum(np.diag(s[1:]) - np.outer(s[1:], s[1:]) for s in shares) / 2
    expected = [
        abs(np.diff(x.mean())[0]) / x.var().mean() ** 0.5,
        abs(p[1] - p[0]) / (p * (1 - p)).mean() ** 0.5,
        (gap @ np.linalg.solve(spread, gap)) ** 0.5,
    ]
    assert_allclose(table["smd"][[0, 1, 3]], expected)
    quartiles = table.loc[table["term"] == "x", ["lower_quartile", "median", "upper_quartile"]]
    assert_allclose(quartiles, x.quantile([0.25, 0.5, 0.75]).unstack())
    assert f"{people['x'].quantile(0.5, 'lower'):.3f}"[:4] in repr(summary)


def test_table_one_pools_its_tests_and_keeps_its_layout(imputed, tmp_path):
    files = [ip.describe("~ age + region", design=each, by="sex", test=True, smd=True) for each in imputed]
    pooled = ip.pool(files)
    tests = ip.pool([ip.crosstab("~ region + sex", design=each).test() for each in imputed])
    assert abs(pooled.table["p_value"][1] - tests.p_value) < 0.03
    assert pooled.table["p_value"][0] > 0.01
    assert_allclose(pooled.table["smd"], np.mean([file.table["smd"] for file in files], axis=0))
    assert ["sex=F", "sex=M", "All", "p", "SMD"] in [line.split() for line in repr(pooled).splitlines()]
    ip.save(files, tmp_path / "files.json")
    pd.testing.assert_frame_equal(ip.pool(ip.load(tmp_path / "files.json")).table, pooled.table)


def test_exports_take_labels(design):
    labels = {"age": "Age", "region": ("Region", {"east": "East"}), "sex": ("Sex", {"F": "Women"})}
    means = ip.means("~ age + factor(region)", design=design, by="sex", deff=True)
    lines = [
        [c.strip() for c in line.split("|")[1:-1]] for line in means.to_markdown(labels=labels).splitlines()
    ]
    assert ["Sex", "Variable", "Level", "n", "Estimate", "SE", "95% CI", "Design effect"] in lines
    assert ["Women", "Region", "East"] in [line[:3] for line in lines]
    table = ip.crosstab("~ region + sex", design=design)
    assert all(word in table.to_markdown(labels=labels) for word in ("Women", "East", "Rao-Scott"))
    assert table.to_frame(labels=labels).loc[0, ["Region", "Sex"]].tolist() == ["East", "Women"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: ip.means("age ~ sex", design=d), "Give groups as by="),
        (lambda d: ip.means("~ age", design=d, by=d.data["sex"]), "names of columns"),
        (lambda d: ip.means("~ age", design=d, deff="yes"), "deff must be"),
        (lambda d: ip.means("~ age", design=d, wave=2), "needs dropout="),
        (lambda d: ip.quantiles("~ age", design=d, q=50), "between 0 and 1"),
        (lambda d: ip.quantiles("~ sex", design=d), "is a factor"),
        (lambda d: ip.ratios("~ age + x1", design=d), "numerator ~ denominator"),
        (lambda d: ip.crosstab("~ x1 + sex", design=d), r"cut\(x1"),
        (lambda d: ip.crosstab("~ sex + region", design=d, within="rows"), "within must name"),
        (lambda d: ip.crosstab("~ sex + region", design=d, by="sex"), "Give it once"),
        (lambda d: ip.crosstab("~ sex", design=d).test(), "needs two variables"),
        (lambda d: ip.crosstab("~ sex + I(age > 0)", design=d).test(), "two levels or more"),
        (lambda d: ip.describe("~ age", design=d, test=True), "need a by="),
    ],
)
def test_slips_are_named(design, call, message):
    with pytest.raises(InputError, match=message):
        call(design)


@pytest.mark.parametrize("variance", ["ipc", ip.variance.Replicate(n=4, random_state=0)])
def test_memory_does_not_grow_with_domains_or_levels(variance):
    n, rng = 20_000, np.random.default_rng(0)
    people = pd.DataFrame(
        {"id": range(n), "wave": 2, "x": rng.normal(size=n), "lost": 1 * (rng.random(n) < 0.1)}
    )
    people = people.assign(g=people["id"] % 200, f=rng.choice(20, n))
    given = {"dropout": ip.DropoutModel("lost ~ x", id="id", wave="wave").fit(people), "variance": variance}
    tracemalloc.start()
    ip.means("~ x + factor(f)", people, by="g", **given)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * 200 * (1 if variance == "ipc" else 2)


def test_ties_that_shorten_a_quantiles_interval_are_noted():
    close, clear = (
        ip.quantiles("x", {"x": [1, 2, 3], "n": [k, 700 - k, 300]}, freq_weights="n") for k in (495, 300)
    )
    assert close.table["conf_low"].item() == 2
    assert "rule out 1" in " ".join(repr(close).split())
    assert "rule out" not in repr(clear)

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import ipcsurv as ip
from ipcsurv.exceptions import FormulaError, InputError, VarianceWarning
from ipcsurv.models.intervals._local_em import LocalEM
from ipcsurv.models.intervals._precursor import _chance_of_any
from ipcsurv.variance import Replicate

FORMULA = "Interval(l1, r1) + Interval(l2, r2) ~ 1"
FEW = Replicate(n=12, random_state=1)
KINDS = [{}, {"degree": 1}, {"discontinuity": "diagonal"}, {"degree": 1, "discontinuity": "diagonal"}]


def rectangles(first, second, width=0.0, end=np.inf, **columns):
    """Intervals of some width round each time, right-censored at ``end``."""
    rng = np.random.default_rng(0)
    for k, times in enumerate((first, second), start=1):
        left = times - width * rng.random(len(times))
        columns[f"l{k}"] = np.where(times > end, end, np.maximum(left, 0) if width else left)
        columns[f"r{k}"] = np.where(times > end, np.inf, np.minimum(left + width, end))
    return pd.DataFrame(columns)


def related(n=80, seed=0, **options):
    """Times in (0, 4), with the second soon after the first for two people in five."""
    rng = np.random.default_rng(seed)
    first, second = 3.5 * rng.beta(1, 1.3, (2, n))
    second = np.where(rng.random(n) < 0.4, first + 0.5 * rng.random(n), second)
    return rectangles(first, second, w=rng.lognormal(0, 0.4, n), g=np.arange(n) % 2, **options)


def density(fit, x1, x2, **options):
    return fit.density(x1, x2, variance=False, **options)["estimate"].to_numpy()


def q_of(fit, kappa, **options):
    return fit.precursor_test(kappa, variance=False, **options).estimate


def test_exact_times_give_the_product_kernel_estimate_and_its_q():
    rng = np.random.default_rng(1)
    first, w = rng.normal(20, 1, 60), rng.lognormal(size=60)
    second, x = 0.5 * first + rng.normal(11, 1, 60), np.linspace(16, 24, 161)
    fit = ip.BivariateDensity(FORMULA, bandwidth=(0.5, 0.7)).fit(rectangles(first, second), weights=w)
    near = stats.norm.pdf(x[:, None], first, 0.5) * w / w.sum()
    kernel = near @ stats.norm.pdf(x[:, None], second, 0.7).T
    assert_allclose(density(fit, x, x), kernel.ravel(), atol=0.015 * kernel.max())

    def expected(kappa, low=-np.inf):
        now, later = (stats.norm.sf(t[:, None], second, 0.7) for t in (x, x + kappa(x)))
        gaps = later @ w / (now @ w) - (near * later).sum(axis=1) / (near * now).sum(axis=1)
        return integrate.trapezoid((gaps * near.sum(axis=1))[x >= low], x[x >= low])

    assert q_of(fit, 0.8) == pytest.approx(expected(lambda t: 0.8), abs=5e-4)
    assert q_of(fit, 0.8, between=(20, 99)) == pytest.approx(expected(lambda t: 0.8, 20), abs=5e-4)
    assert q_of(fit, lambda t: (t - 10) / 8) == pytest.approx(expected(lambda t: (t - 10) / 8), abs=5e-4)


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("degree", [0, 1])
def test_each_side_solves_the_local_likelihood_equations(degree, diagonal):
    data, h = related(150), np.array([0.6, 0.8])
    times, w = data[["l1", "l2"]].to_numpy(), data.w.to_numpy()
    # Gauss-Legendre nodes on the square, or on the triangle above the diagonal.
    nodes, weights = np.polynomial.legendre.leggauss(24)
    u, v = (a.ravel() for a in np.meshgrid(2 * nodes + 2, (nodes + 1) / 2, indexing="ij"))
    start = u * diagonal
    region, area = (
        np.column_stack([u, start + (4 - start) * v]),
        np.outer(weights, weights).ravel() * (4 - start),
    )
    if diagonal:
        times, w = times[times[:, 1] > times[:, 0]], w[times[:, 1] > times[:, 0]]

    def local(x):
        z, nodes = (times - x) / h, (region - x) / h
        seen, kernel = w * np.exp(-(z**2).sum(axis=1) / 2), area * np.exp(-(nodes**2).sum(axis=1) / 2)

        def gap(slope):
            tilted = kernel * np.exp(nodes @ slope)
            return tilted @ nodes / tilted.sum() - seen @ z / seen.sum()

        slope = optimize.root(gap, np.zeros(2)).x * degree
        return seen.sum() / (kernel @ np.exp(nodes @ slope))

    points = np.array([(0, 0.1), (0, 2), (1, 1), (1, 1.2), (2, 2.1), (1, 3), (2.8, 3.2)])
    options = {"degree": degree, "discontinuity": "diagonal" if diagonal else None}
    fit = ip.BivariateDensity(FORMULA, bandwidth=tuple(h), support=(0, 4), grid_size=(70, 60), **options)
    ratios = density(fit.fit(data, weights="w"), *points.T, paired=True) / [local(x) for x in points]
    assert_allclose(ratios, ratios.mean(), rtol=0.015)


def test_rectangles_reach_the_fixed_point_of_a_plain_iteration():
    data, h = related(40, width=1.0, end=3.0).round(1), 0.6
    x = np.append((np.arange(60) + 0.5) / 20, 9.0)  # the last point stands for the tail
    first, second = ((x > data[[f"l{k}"]].to_numpy()) & (x <= data[[f"r{k}"]].to_numpy()) for k in (1, 2))
    kernel, mass = np.eye(61), np.ones((61, 61))
    kernel[:60, :60] = stats.norm.pdf(x[:60, None], x[:60], h)
    kernel /= kernel.sum(axis=1, keepdims=True)
    for _ in range(150):
        ratios = data.w.to_numpy() / data.w.sum() / ((first @ mass) * second).sum(axis=1)
        completed = mass * ((first.T * ratios) @ second)
        mass = kernel @ completed @ kernel.T
        for block in (np.s_[:60, :60], np.s_[:60, 60], np.s_[60, :60]):
            mass[block] *= completed[block].sum() / mass[block].sum()
    fit = ip.BivariateDensity(FORMULA, bandwidth=h).fit(data, weights="w")
    assert_allclose(density(fit, x[:60], x[:60]), 400 * mass[:60, :60].ravel(), rtol=0.02)
    assert_allclose(fit.tail_mass_, [mass[60].sum(), mass[:, 60].sum()], rtol=1e-3)
    margins = fit.marginal_density(x[:60], variance=False)["estimate"]
    assert_allclose(margins, 20 * np.append(mass[:60].sum(axis=1), mass[:, :60].sum(axis=0)), rtol=0.01)
    assert np.isnan(density(fit, [1, 3.1], [3.1, 1], paired=True)).all()


@pytest.mark.parametrize("options", KINDS)
@pytest.mark.parametrize("support", [None, (0, 4.5)])
def test_the_density_integrates_to_one_and_to_its_margins(options, support):
    fit = ip.BivariateDensity(FORMULA, support=support, **options).fit(related(width=0.4), weights="w")
    size = 4.5 if support else 8
    # The two lattices are staggered, so that no point falls on the diagonal.
    x1, x2 = ((np.arange(n) + 0.5) * size / n for n in (300, 400))
    joint = density(fit, x1, x2).reshape(300, 400)
    assert joint.mean() * size**2 == pytest.approx(1, abs=4e-3)
    margin = fit.marginal_density(x2, event=2, variance=False)["estimate"]
    assert_allclose(joint.mean(axis=0) * size, margin, atol=0.02)


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("end", [np.inf, 3.0])
def test_an_independent_table_gives_independence_and_a_q_of_zero(degree, end):
    base = related(14, width=0.7, end=end)
    data = base[["l1", "r1", "w"]].merge(base[["l2", "r2", "w"]], how="cross")
    fit = ip.BivariateDensity(FORMULA, degree=degree, bandwidth=0.6).fit(data, weights=data.w_x * data.w_y)
    x = np.array([0.3, 1.2, 2.9])
    margins = fit.marginal_density(x, variance=False)["estimate"].to_numpy()
    assert_allclose(density(fit, x, x), np.outer(margins[:3], margins[3:]).ravel(), rtol=1e-6)
    assert q_of(fit, 0.5) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("width", [0.0, 0.05, 0.5])
def test_a_jump_along_the_diagonal_is_recovered(width):
    # After the first event the second's rate is three times as high, for good.
    # The intervals' offsets are quasi-random too: random ones would add noise of several percent.
    points = stats.qmc.Sobol(4, seed=0).random_base2(14).T
    first, unaffected = -np.log(points[:2])
    left = np.array([first, np.minimum(unaffected, first + (unaffected - first) / 3)]) - width * points[2:]
    (l1, l2), (r1, r2) = left.clip(0), left + width
    data = pd.DataFrame({"l1": l1, "r1": r1, "l2": l2, "r2": r2})
    options = {"degree": 1, "discontinuity": "diagonal", "bandwidth": 0.7, "grid_size": 130}
    fit = ip.BivariateDensity(FORMULA, **options).fit(data)
    t = np.array([0.2, 0.7])
    assert_allclose(density(fit, t, t, paired=True), 3 * np.exp(-2 * t), rtol=0.04)
    assert_allclose(density(fit, t + 0.01, t, paired=True), np.exp(-2 * t - 0.01), rtol=0.04)

    def survivor(t):
        return 2 * np.exp(-2 * t) - np.exp(-3 * t)

    # Later than this few people have had neither event, and the ratios in Q rest on one or two of them.
    truth = integrate.quad(lambda t: np.exp(-t) * (survivor(t + 0.5) / survivor(t) - np.exp(-1.5)), 0, 3)[0]
    assert q_of(fit, 0.5, between=(0, 3)) == pytest.approx(truth, rel=0.03)


@pytest.mark.parametrize("options", [{"discontinuity": "diagonal"}, {"bandwidth": "cv"}])
def test_blocks_of_rectangles_give_the_same_fit(options, monkeypatch):
    data = pd.concat([related(50, width=0.5, end=3.2), related(50, seed=1, end=3.2)])
    model, results = ip.BivariateDensity(FORMULA, variance=FEW, **options), []
    for size in (1000, 30):
        monkeypatch.setattr(
            LocalEM, "_blocks", lambda _, n, k=size: [slice(i, i + k) for i in range(0, n, k)]
        )
        test = model.fit(data, weights="w").precursor_test(0.5)
        results.append([test.estimate, test.std_error, *density(model, [0.5, 2], [1, 3])])
    assert_allclose(*results, rtol=1e-6)


def test_a_slope_into_the_diagonal_biases_q_at_degree_zero_and_the_test_says_so():
    # Every pair of two sets of exponential quantiles, so the times are exactly independent.
    margins = (
        stats.truncexpon.ppf((np.arange(n) + 0.5) / n, 6 * r) / r for n, r in ((121, 0.3), (131, 0.15))
    )
    independent = rectangles(*(times.ravel() for times in np.meshgrid(*margins)))
    model = ip.BivariateDensity(
        FORMULA, bandwidth=0.55, support=(0, 6), discontinuity="diagonal", variance=False
    )
    constant, linear = (model.set_params(degree=d).fit(independent).precursor_test(0.5) for d in (0, 1))
    assert abs(linear.estimate) < 0.001 < constant.estimate
    assert "degree=1" in repr(constant) and "degree=1" not in repr(linear)


def test_times_close_to_the_diagonal_keep_their_side():
    first = np.linspace(0.2, 3.7, 30)
    model = ip.BivariateDensity(FORMULA, discontinuity="diagonal", support=(0, 4))
    model.fit(rectangles(first, first + 0.001))
    assert_allclose(density(model, first + 0.01, first, paired=True), 0, atol=1e-30)
    above, below = (density(model.fit(rectangles(first, first)), 2, x2) for x2 in (2.001, 1.999))
    assert above == pytest.approx(below, rel=0.01)


def test_swapping_the_times_transposes_the_density():
    data, x, y = related(width=0.5, end=3.2), [0.3, 1.5, 3], [0.5, 2]
    options = {"discontinuity": "diagonal", "degree": 1}
    fit = ip.BivariateDensity(FORMULA, **options).fit(data)
    swapped = ip.BivariateDensity("Interval(l2, r2) + Interval(l1, r1) ~ 1", **options).fit(data)
    assert_allclose(density(swapped, y, x).reshape(2, 3).T.ravel(), density(fit, x, y), rtol=1e-6)
    assert swapped.bandwidth_ == fit.bandwidth_[::-1]


@pytest.mark.parametrize("options", KINDS)
def test_the_standard_error_matches_separate_fits_under_each_replicate(options):
    data = related(50, width=0.8, end=3.5)
    replicates = data[["w"]].to_numpy() * np.random.default_rng(2).gamma(1.0, size=(50, 4))
    model = ip.BivariateDensity(FORMULA, bandwidth=0.7, **options)
    each = [q_of(model.fit(data, weights=column), 0.5) for column in replicates.T]
    design = ip.ReplicateDesign(data, weights="w", replicates=replicates)
    test = model.fit(design=design).precursor_test(0.5)
    assert isinstance(test, ip.TestResult)
    assert test.std_error == pytest.approx(np.std(each, ddof=1), rel=5e-3)
    assert test.p_value == pytest.approx(2 * stats.t.sf(abs(test.estimate) / test.std_error, design.df))


@pytest.mark.parametrize("options", [*KINDS, {"bandwidth": "cv"}, {"bandwidth": "bootstrap"}])
def test_the_time_unit_and_the_scale_of_the_weights_change_nothing(options):
    data, results = related(50, width=0.2, end=3.5), []
    for unit, scale in ((1, 1), (365.25, 1e3)):
        scaled = data.assign(
            **{name: data[name] * unit for name in ("l1", "r1", "l2", "r2")}, w=data.w * scale
        )
        fit = ip.BivariateDensity(FORMULA, variance=FEW, **options).fit(scaled, weights="w")
        test, at = fit.precursor_test([0.5 * unit, unit]), unit * np.array([0, 1.1, 3.5])
        heights = density(fit, at, at) * unit**2
        results.append(
            [*np.divide(fit.bandwidth_, unit), *test.estimate, *test.std_error, test.p_value, *heights]
        )
    assert_allclose(*results, rtol=1e-6, atol=1e-12)


def test_frequencies_equal_the_expanded_rows():
    data = related(40, width=0.5).assign(f=np.arange(40) % 3 + 1)
    counted = ip.BivariateDensity(FORMULA).fit(data, freq_weights="f")
    expanded = ip.BivariateDensity(FORMULA).fit(data.loc[data.index.repeat(data.f)].iloc[::-1])
    one, other = (fit.precursor_test(0.5, variance="jackknife") for fit in (counted, expanded))
    assert_allclose([one.estimate, one.std_error], [other.estimate, other.std_error], rtol=1e-6)


def test_the_normal_rule_is_scaled_to_each_time():
    data = related().assign(l2=lambda d: 10 * d.l2, r2=lambda d: 10 * d.r2)
    expected = 0.96 * 80 ** (-1 / 6) * data[["l1", "l2"]].std(ddof=0)
    assert_allclose(ip.BivariateDensity(FORMULA).fit(data).bandwidth_, expected)


def test_one_kappa_several_and_a_function_agree():
    fit = ip.BivariateDensity(FORMULA, support=(0, 4), variance=Replicate(n=60, random_state=0)).fit(
        related(200)
    )
    one, several, function = (fit.precursor_test(k) for k in (0.5, [0.25, 0.5, 2], lambda t: 0.5))
    assert one.estimate > 0
    assert one.p_value < 0.001
    for other in ((several.estimate[0.5], several.std_error[0.5]), (function.estimate, function.std_error)):
        assert_allclose(other, (one.estimate, one.std_error))
    least = several.table["p_value"].min()
    assert least < several.p_value < 3 * least
    assert_allclose(several.plot().lines[-1].get_ydata(), several.estimate)
    assert "most extreme of 3" in repr(pickle.loads(pickle.dumps(several)))
    with pytest.raises(InputError, match="against a function"):
        function.plot()


@pytest.mark.parametrize("p", [0.4, 0.01, 1e-9])
def test_the_p_value_of_the_most_extreme(p):
    assert _chance_of_any(p, np.eye(4)) == pytest.approx(-np.expm1(4 * np.log1p(-p)), rel=0.01)
    assert _chance_of_any(p, np.ones((4, 4))) == pytest.approx(p, rel=1e-6)
    z, spread = stats.norm.isf(p / 2), np.sqrt(1 - 0.8**2)

    def both(x):
        return (
            2 * stats.norm.pdf(x) * (stats.norm.sf(z, 0.8 * x, spread) + stats.norm.cdf(-z, 0.8 * x, spread))
        )

    expected = 2 * p - integrate.quad(both, z, z + 10, epsabs=0)[0]
    assert _chance_of_any(p, np.array([[1, 0.8], [0.8, 1]])) == pytest.approx(expected, rel=0.01)


def test_groups_get_a_row_each():
    data = related(width=0.3)
    both = ip.BivariateDensity(FORMULA.replace("~ 1", "~ g"), variance=FEW).fit(data)
    one = ip.BivariateDensity(FORMULA).fit(data, subset="g == 1")
    assert both.precursor_test(0.5).estimate[1, 0.5] == pytest.approx(q_of(one, 0.5))
    assert_allclose(both.bandwidth_.loc[1], one.bandwidth_)
    assert both.summary().table.columns[:3].tolist() == ["g", "event", "quantile"]
    assert both.median(variance=False)["estimate"][2] == pytest.approx(
        one.median(event=1, variance=False)["estimate"][0]
    )
    ax = both.precursor_test(0.5).plot()
    places = [line.get_transform().transform((0.5, 0))[0] for line in ax.lines[-2:]]
    assert places[0] < places[1] and ax.get_ylim()[1] > both.precursor_test(0.5).table["conf_high"].max()
    assert "g=1" in both.plot(group="g=1").get_title()
    with pytest.raises(InputError, match="not one of 'g=0', 'g=1'"):
        both.plot()


def test_a_kappa_that_covers_the_whole_window_has_no_p_value():
    fit = ip.BivariateDensity(FORMULA, support=(0, 4), variance=FEW).fit(related())
    with pytest.warns(VarianceWarning, match="no standard error in 1 row"):
        test = fit.precursor_test([0.5, 10])
    assert test.table["p_value"].isna().tolist() == [False, True]
    assert test.p_value == test.table["p_value"][0]


@pytest.mark.parametrize(
    ("kappa", "options", "message"),
    [
        (0, {}, "kappa must be a finite number above 0"),
        ([1, -1], {}, "kappa must be a finite number above 0"),
        ("half", {}, "kappa must be a number"),
        (np.arange(1, 1000), {}, "past the limit"),
        (lambda t: 1 - t, {}, "zero or more"),
        (lambda t: None, {}, "is None"),
        (1, {"between": (2, 1)}, "the earlier first"),
        (1, {"between": (50, 60)}, "nothing to test"),
    ],
)
def test_a_bad_test_is_refused(kappa, options, message):
    with pytest.raises(InputError, match=message):
        ip.BivariateDensity(FORMULA).fit(related()).precursor_test(kappa, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwidth": (0.5, 0)}, "above 0"),
        ({"bandwidth": 0.001}, "past the limit of 250,000"),
        ({"grid_size": 600}, "past the limit of 250,000"),
        ({"grid_size": (4, 50)}, "too coarse"),
        ({"support": [(0, 4), (0, 3)]}, r"Interval\(l2, r2\) reaches outside the support \(0, 3\)"),
        ({"discontinuity": "diag"}, "Did you mean 'diagonal'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        ip.BivariateDensity(FORMULA, **options).fit(related())


def test_bad_requests_are_refused():
    with pytest.raises(FormulaError, match="needs 2 times"):
        ip.BivariateDensity("Interval(l1, r1) ~ 1").fit(related())
    fit = ip.BivariateDensity(FORMULA).fit(related())
    with pytest.raises(InputError, match="same number"):
        fit.density([1, 2], [1], paired=True)
    with pytest.raises(InputError, match="past the limit"):
        fit.density(np.arange(10_000), np.arange(10_000))
    with pytest.raises(InputError, match="event=3"):
        fit.survival(1, event=3)


def test_contours_share_their_levels():
    fit = ip.BivariateDensity(FORMULA, variance=FEW).fit(related())
    estimated, independent, _ = fit.plot().figure.axes
    assert independent.get_title() == "Under independence"
    assert_allclose(estimated.collections[0].levels, independent.collections[0].levels)
    _, ax = plt.subplots()
    assert fit.plot(ax) is ax
    assert [line.get_label() for line in fit.plot_marginals().lines] == [
        "Interval(l1, r1)",
        "Interval(l2, r2)",
    ]

"""The estimates: against plain loops over the paper's equations, and their invariances."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ipcsurv as ip

FORMULA = "Surv(time, event) ~ x"
pytestmark = pytest.mark.filterwarnings("ignore::ipcsurv.exceptions.DataWarning")


def population(seed, size=60, kind="continuous"):
    rng = np.random.default_rng(seed)
    x = rng.uniform(1, 4, size) if kind == "continuous" else 1.0 + np.arange(size) % 4
    time, limit = 2 * x + rng.gamma(2, 1.5, size), rng.uniform(2, 25, size)
    if kind != "continuous":
        time, limit = np.ceil(time), np.ceil(limit)
    table = pd.DataFrame({"time": np.minimum(time, limit), "event": time <= limit, "x": x})
    return table.assign(x=table.x.map("level {:.0f}".format)) if kind == "factor" else table


def fit(table, n=15, **options):
    return ip.ModelBasedCDF(FORMULA, **{"variance": False, **options}).fit(table[:n], population=table)


def efron(time, event, weights, t):
    """Equations (2) and (5)."""
    if t >= max(time) - 1e-9:
        return 1.0
    survival = 1.0
    for step in sorted({round(y, 9) for y, d, w in zip(time, event, weights, strict=True) if d and w}):
        if step <= t + 1e-9:
            ended = sum(w for y, d, w in zip(time, event, weights, strict=True) if d and abs(y - step) < 1e-9)
            survival *= 1 - ended / sum(w for y, w in zip(time, weights, strict=True) if y > step - 1e-9)
    return 1 - survival


class ByHand:
    def __init__(self, sample, h_time, h_x):
        self.sample, self.h_time, self.h_x = sample, h_time, h_x
        self.whole = (sample.time % 1 == 0).all()

    def weights(self, x):
        if isinstance(x, str):
            return np.array(self.sample.x == x, dtype=float)
        return np.array([35 / 32 * max(1 - ((x - value) / self.h_x) ** 2, 0) ** 3 for value in self.sample.x])

    def top(self):
        """The lowest height that a curve with three events reaches, if it is under 0.7."""
        time, event = [*self.sample.time, np.inf], [*self.sample.event, False]
        windows = [w for w in map(self.weights, self.sample.x) if (self.sample.event * w > 0).sum() >= 3]
        lowest = min(efron(time, event, [*w, 0], 1e6) for w in windows)
        return lowest if lowest < 0.7 else 1.0

    def beran(self, t, x):
        part = self.sample
        if isinstance(x, str):
            part = part[part.x == x]
            return efron(list(part.time), list(part.event), [1] * len(part), t)
        return efron(list(part.time), list(part.event), self.weights(x), t)

    def smoothed(self, x, top=1.0):
        """Equation (6). The triweight kernel is a beta density."""
        steps = np.unique(self.sample.time)
        jumps = np.diff([0, *(min(self.beran(step, x) / top, 1) for step in steps)])
        return lambda t: jumps @ stats.beta._cdf(np.clip(((t - steps) / self.h_time + 1) / 2, 0, 1), 4, 4)

    def median(self, x, top=1.0):
        curve, low, high = self.smoothed(x, top), -100.0, 100.0
        for _ in range(55):
            middle = (low + high) / 2
            low, high = (low, middle) if curve(middle) >= 0.5 else (middle, high)
        return high

    def cdf(self, others, times):
        """Equation (7)."""
        time, event, ones = list(self.sample.time), list(self.sample.event), [1] * len(self.sample)
        top = self.top()
        median = {x: self.median(x, top) for x in {*self.sample.x, *others}}
        residuals = [y - median[x] for y, x in zip(time, self.sample.x, strict=True)]
        totals = [
            len(time) * efron(time, event, ones, t)
            + sum(
                efron(residuals, event, ones, (t // 1 + 0.5 if self.whole else t) - median[x]) for x in others
            )
            for t in times
        ]
        return np.array(totals) / (len(time) + len(others))


@pytest.mark.parametrize("kind", ["continuous", "tied", "factor"])
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_every_report_matches_plain_loops(seed, kind):
    table = population(seed, 40, kind)
    model, by_hand = fit(table, bandwidth=(3.1, 1.3)), ByHand(table[:15], 3.1, 1.3)
    times, points = [0, 3, 5.5, 7, 8, 9, 11.3, 14, 40], list(table.x[17:20])
    assert_allclose(model.cdf(times).estimate, by_hand.cdf(list(table.x[15:]), times), atol=1e-12)
    assert_allclose(model.conditional_median(points).estimate, list(map(by_hand.median, points)), atol=1e-8)
    plain = [by_hand.beran(t, x) for x in points for t in times]
    assert_allclose(model.conditional_cdf(times, points).estimate, plain, atol=1e-12)
    smooth = [by_hand.smoothed(x)(t) for x in points for t in times]
    assert_allclose(model.conditional_cdf(times, points, smooth=True).estimate, smooth, atol=1e-12)
    other = fit(table, bandwidth=(1, 1.3)).conditional_cdf(times, points, smooth=3.1)
    assert_allclose(other.estimate, smooth, atol=1e-12)


@pytest.mark.parametrize("kind", ["continuous", "factor"])
def test_the_criterion_leaves_each_event_out(kind):
    table = population(3, kind=kind)
    model, sample = fit(table, 16), table[:16]
    best = model.cv_.loc[model.cv_.criterion.idxmin()]
    assert model.bandwidth_ == (best.h_time, None if kind == "factor" else best.h_x)
    for row in model.cv_.iloc[[-1, -2]].itertuples():
        errors = [
            unit.time - ByHand(sample.drop(unit.Index), row.h_time, row.h_x).median(unit.x)
            for unit in sample[sample.event].itertuples()
        ]
        assert row.criterion == pytest.approx(np.abs(errors).sum(), rel=1e-8)


@pytest.mark.parametrize("kind", ["continuous", "tied", "factor"])
def test_a_census_gives_efrons_kaplan_meier(kind):
    table = population(4, 30, kind)
    table.loc[table.time == table.time.max(), "event"] = False
    model, times = fit(table, 30), np.sort([*table.time, 0, 100])
    expected = [efron(list(table.time), list(table.event), [1] * 30, t) for t in times]
    assert_allclose(model.cdf(times).estimate, expected, atol=1e-14)
    assert_allclose(model.cdf(times, estimator="kaplan_meier").estimate, expected, atol=1e-14)
    assert model.median().estimate.item() == times[np.array(expected) >= 0.5 - 1e-12][0]


@pytest.mark.parametrize("seed", range(45))
def test_the_estimate_is_a_distribution_function(seed):
    rng = np.random.default_rng(seed)
    table = population(seed, rng.integers(20, 80), ["continuous", "tied", "factor"][seed % 3])
    table["time"] = np.maximum(table.time - rng.choice([0, 6]), 0) ** rng.choice([1, 3])
    table["event"] = (rng.random(len(table)) < rng.uniform(0.1, 1)) | (table.index == 0)
    sample = table[: rng.integers(4, 20)]
    if seed % 6 == 0:  # The population does not even hold the sample's values.
        table = table.assign(x=rng.normal(2, 3, len(table)))
    bandwidth = "cv" if seed % 2 else tuple(10.0 ** rng.uniform(-3, 3, 2))
    model = ip.ModelBasedCDF(FORMULA, bandwidth=bandwidth, variance=False).fit(sample, population=table)
    end = 4 * sample.time.max() + 1
    times = np.sort([-np.inf, -1e-300, *np.linspace(0, end, 300), *sample.time, np.inf])
    values = model.cdf(times).estimate.to_numpy()
    assert_array_equal(values[[0, 1, -1]], [0, 0, 1])
    assert (np.diff(values) >= 0).all()
    q = np.linspace(0.02, 0.98, 25)
    quantiles = model.quantile(q).estimate.to_numpy()
    assert (model.cdf(quantiles).estimate >= q - 1e-12).all()
    assert (model.cdf(quantiles - 1e-8 * end).estimate < q).all()


@pytest.mark.parametrize("kind", ["continuous", "tied"])
@pytest.mark.parametrize(("time_unit", "x_unit", "shift"), [(1 / 7, 1e6, 0), (1e-9, 0.1, 0), (86400, 1, 1e9)])
@pytest.mark.parametrize("seed", [0, 1])
def test_units_change_nothing(seed, kind, time_unit, x_unit, shift):
    table, times = population(seed, kind=kind), np.array([4.0, 7, 9, 12])
    # Adding 1e9 loses no digits of these, and they have too many to be taken for single precision.
    table["x"] = 64 + (np.round(table.x * 2**20) + 0.5) / 2**20
    moved = table.assign(time=table.time * time_unit, x=table.x * x_unit + shift)
    options = {"variance": "auto", "n_populations": 3, "n_samples": 4}
    for given in (False, True):
        first = fit(table, 20, bandwidth=(0.5, 1) if given else "cv", **options)
        second = fit(moved, 20, bandwidth=(0.5 * time_unit, x_unit) if given else "cv", **options)
        assert_allclose(second.bandwidth_, np.multiply(first.bandwidth_, [time_unit, x_unit]), rtol=1e-6)
        assert_allclose(second.cdf(times * time_unit).iloc[:, 1:], first.cdf(times).iloc[:, 1:], atol=1e-9)
        assert_allclose(second.quantile().iloc[:, 1:] / time_unit, first.quantile().iloc[:, 1:], rtol=1e-6)


def test_an_empty_window_takes_the_nearest_values():
    sample = pd.DataFrame({"time": [2, 4, 6, 20, 22, 24], "event": 1, "x": [0, 0, 0, 10, 10, 10]})
    model = ip.ModelBasedCDF(FORMULA, bandwidth=(1, 1), variance=False)
    model.fit(sample, population={"x": [*sample.x, 3, 7, 12]})
    assert_allclose(model.conditional_median([-2, 3, 7, 12]).estimate, [4, 4, 22, 22])
    assert_allclose(model.conditional_cdf(10, [4.9, 5, 5.1]).estimate, [1, 0.5, 0])
    assert_allclose(model.cdf([4, 10, 22]).estimate, np.array([2 + 2 / 3, 4, 6 + 4 / 3]) / 9)
    assert "window is empty for 3 units" in repr(model.summary())


def test_a_curve_that_rests_at_one_half_has_its_median_where_it_arrives():
    sample = pd.DataFrame({"time": [2.0, 10, 3, 30], "event": 1, "x": list("aabb")})
    model = ip.ModelBasedCDF(FORMULA, bandwidth=(1.5, None), variance=False).fit(sample, population=sample)
    assert_allclose(model.conditional_median().estimate, [3.5, 4.5])


def test_a_constant_variable_gives_kaplan_meier():
    model = fit(population(5).assign(x=3.0))
    assert_allclose(model.cdf().estimate, model.cdf(estimator="kaplan_meier").estimate, atol=1e-12)
    assert "constant" in model.warnings_[0]


def test_interpolation_in_a_large_population_is_accurate():
    table = population(6, 20_000)
    model = fit(table, 60, bandwidth=(0.5, 0.4))
    medians = model.conditional_median(table.x).estimate.to_numpy()
    residuals, event = list(table.time[:60] - medians[:60]), list(table.event[:60])
    steps = np.sort(residuals)
    heights = np.array([0, *(efron(residuals, event, [1] * 60, step) for step in steps)])
    for time in (5.0, 8.0, 11.0):
        own = 60 * efron(list(table.time[:60]), event, [1] * 60, time)
        exact = (own + heights[steps.searchsorted(time - medians[60:], side="right")].sum()) / len(table)
        # The share of the population between two nodes.
        assert model.cdf(time).estimate.item() == pytest.approx(exact, abs=1 / 4095)


def test_a_fit_pickles_and_clones():
    clone = pytest.importorskip("sklearn.base").clone
    table = population(7, kind="factor")
    model = fit(table, 30, variance="auto", n_populations=2, n_samples=3, conf_level=0.9)
    expected = model.median()
    for other in (pickle.loads(pickle.dumps(model)), clone(model).fit(table[:30], population=table)):
        pd.testing.assert_frame_equal(other.median(), expected)
    pd.testing.assert_frame_equal(model.set_params(variance=False, n_samples=9).median(), expected)
    assert "from a population of 60" in repr(model)

"""Each plot takes and returns axes, and draws the numbers of the report that it stands for."""

import inspect
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import ConvergenceWarning
from tests.subjects import BY_NAME, NEW, SUBJECTS, people

DATA = people()
KM, INCIDENCE, COX = (BY_NAME[name] for name in ("KaplanMeier", "CumulativeIncidence", "CoxPH"))
PLOTS = [(s, name) for s in SUBJECTS for name in dir(s.kind) if name.startswith("plot")]
# Mathematics that matplotlib cannot parse, so that drawing it as such would fail.
AWKWARD = ["_<b> & 5%", r"$\nonsense$"]


def blank(**options):
    return Figure(**options).subplots()


def lines(ax, gid="curve"):
    return [line for line in ax.lines if line.get_gid() == gid]


def height(line, times):
    x, y = line.get_data()
    return y[np.searchsorted(x, times, side="right") - 1]


def band(ax, position, time):
    """Return the lowest and highest points of a band at a time between its steps."""
    (outline,) = ax.collections[position].get_paths()
    (x0, y0), (x1, _) = outline.vertices[:-1].T, outline.vertices[1:].T
    crossings = y0[(np.minimum(x0, x1) < time) & (time < np.maximum(x0, x1))]
    return crossings.min(), crossings.max()


def texts(artists):
    return [artist.get_text() for artist in artists]


def risk_texts(ax, position=0):
    return texts(ax.artists[position].get_children())


def laid_out(ax):
    ax.figure.draw_without_rendering()
    return ax


@pytest.mark.parametrize(("subject", "name"), PLOTS, ids=[f"{s.name}.{name}" for s, name in PLOTS])
def test_a_plot_draws_on_the_axes_given_and_keeps_labels_as_text(subject, name):
    data = DATA.assign(group=DATA.group.map(dict(zip("ab", AWKWARD, strict=True))))
    needed = {"data": data.iloc[:2].set_axis(AWKWARD), "variable": "group", "kappa": [2, 3]}
    parameters = inspect.signature(getattr(subject.kind, name)).parameters
    arguments = [
        needed[key] for key, each in parameters.items() if key in needed and each.default is each.empty
    ]
    options = {"engines": {AWKWARD[1]: "jackknife"}} if name == "plot_variance" and subject.is_survey else {}
    if subject.kind is ip.BivariateDensity and name == "plot":
        options = {"group": f"group={AWKWARD[1]}"}
    ax = blank()
    assert getattr(subject.fit_survey(data), name)(*arguments, ax=ax, label="Mine", **options) is ax
    assert ax.has_data()
    assert any("Mine" in text.get_text() for text in ax.findobj(Text))
    assert ax.get_xlabel()
    assert not plt.get_fignums()
    for text in ax.findobj(Text):
        assert "$" not in text.get_text().replace(r"\$", "") or "mathdefault" in text.get_text()


def test_survival_curves_and_bands_are_the_estimates():
    fit = KM.fit(DATA, weights="weight")
    ax, times = fit.plot(blank()), np.array([0.5, 2.5, 6.5])
    assert texts(ax.get_legend().get_texts()) == ["group=a", "group=b"]
    for position, (group, part) in enumerate(fit.survival(times).groupby("group", observed=True)):
        line = lines(ax)[position]
        assert line.get_drawstyle() == "steps-post"
        assert line.get_xdata()[[0, -1]].tolist() == [0, DATA.time[DATA.group == group].max()]
        assert_allclose(height(line, times), part.estimate)
        assert_allclose([band(ax, position, time) for time in times], part[["conf_low", "conf_high"]])
    assert not fit.plot(blank(), conf_int=False).collections


def test_incidence_curves_are_the_estimates():
    fit = INCIDENCE.fit(DATA, weights="weight")
    table, ax = fit.incidence(4.5), fit.plot(blank())
    assert texts(ax.get_legend().get_texts()) == [f"group={g}: {c}" for g in "ab" for c in (1, 2)]
    assert_allclose([height(line, 4.5) for line in lines(ax)], table.estimate)
    assert_allclose([band(ax, k, 4.5) for k in range(4)], table[["conf_low", "conf_high"]])
    styles = [(line.get_color(), line.get_linestyle()) for line in lines(ax)]
    assert styles == [(styles[cause][0], dashes) for dashes in ("-", "--") for cause in (0, 1)]
    assert len(set(styles)) == 4
    one = fit.plot(blank(), cause=2)
    assert_allclose([height(line, 4.5) for line in lines(one)], table.estimate[table.cause == 2])


def test_a_rare_outcome_fills_the_axes_until_a_common_one_joins_it():
    rare = INCIDENCE.but(right="1").fit(DATA.assign(cause=DATA.cause * (DATA.id < 6)))
    ax = rare.plot(blank())
    assert rare.incidence().conf_high.max() < ax.get_ylim()[1] < 0.3
    assert KM.fit(DATA).plot(ax).get_ylim() == (0, 1.02)


@pytest.mark.parametrize("kind", ["raw", "weighted"])
@pytest.mark.parametrize("subject", [KM, INCIDENCE], ids=["survival", "incidence"])
def test_the_risk_table_counts_under_whatever_ticks_the_user_sets(subject, kind):
    ax = subject.fit(DATA, weights="weight").plot(blank(), risk_table=kind)
    weights = DATA.weight if kind == "weighted" else 1
    for ticks in ([0, 5, 10], [1, 2.5, 4, 99]):
        ax.set(xticks=ticks, xlim=(0, 12))
        expected = ["At risk (weighted)" if kind == "weighted" else "At risk"]
        for group in "ab":
            counts = [(weights * ((DATA.group == group) & (DATA.time >= t))).sum() for t in ticks[:3]]
            expected += [f"group={group}", *map(str, counts)]
        assert risk_texts(ax) == expected


def test_the_risk_table_survives_a_new_fit_and_pickling():
    fit = KM.but(right="1").fit(DATA)
    ax = fit.plot(blank(), risk_table=True, label="$all$")
    fit.fit(DATA[:10])
    (ax,) = pickle.loads(pickle.dumps(ax.figure)).axes
    ax.set_xticks([0])
    assert risk_texts(ax) == [r"At risk: \$all\$", str(len(DATA))]


def test_the_risk_table_shortens_millions_and_keeps_fractions():
    data = {"time": [1, 2, 3, 4], "weight": [2.5e6, 41_000, 600, 0.25]}
    ax = ip.KaplanMeier("Surv(time) ~ 1").fit(data, weights="weight").plot(blank(), risk_table="weighted")
    ax.set_xticks([1, 2, 3, 4])
    assert risk_texts(ax)[1:] == ["2.54M", "41.6k", "600", "0.25"]


@pytest.mark.parametrize("layout", ["own", None, "constrained", "tight"])
def test_risk_tables_fit_in_the_figure_and_nothing_overlaps(layout):
    long = {"a": "No qualifications beyond compulsory schooling", "b": AWKWARD[1]}
    ax = None if layout == "own" else blank(layout=layout)
    ax = KM.fit(DATA.assign(group=DATA.group.map(long))).plot(ax, risk_table=True)
    laid_out(KM.but(right="1").fit(DATA).plot(ax, risk_table=True))
    written = [ax.xaxis.label, *(text for table in ax.artists for text in table.get_children())]
    boxes = [text.get_window_extent() for text in written]
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert ax.get_position().width > 0.75


def test_many_curves_differ_in_style_and_their_legend_stands_aside():
    ax = laid_out(KM.but(right="I(id %% 12)").fit(DATA).plot(conf_int=False))
    assert len({(line.get_color(), line.get_linestyle()) for line in lines(ax)}) == 12
    assert ax.bbox.x1 < ax.get_legend().get_window_extent().x0 < ax.figure.bbox.x1


@pytest.mark.parametrize(
    ("subject", "label"),
    [
        (COX, "Hazard ratio"),
        (BY_NAME["AFT"], "Time ratio"),
        (BY_NAME["AFT"].but(dist="gaussian"), "Coefficient"),
    ],
    ids=["cox", "weibull", "gaussian"],
)
def test_a_forest_plot_draws_and_lists_the_effects(subject, label):
    fit = subject.but(conf_level=0.9).fit(DATA)
    expected = fit.summary().table.loc[["x", "groupb"], ["estimate", "conf_low", "conf_high"]].to_numpy()
    expected = expected if label == "Coefficient" else np.exp(expected)
    ax = fit.plot()
    assert ax.get_xlabel() == f"{label}, with 90% interval"
    assert ax.get_xscale() == ("linear" if label == "Coefficient" else "log")
    assert texts(ax.get_yticklabels()) == ["x", "groupb"]
    assert_allclose(lines(ax, "estimate")[0].get_xdata(), expected[:, 0])
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], expected[:, 1:])
    listed = [[float(word.strip("[,]")) for word in text.split()] for text in texts(ax.texts)]
    assert_allclose(listed, expected, atol=0.005)


def test_a_second_forest_plot_puts_each_term_on_its_own_row():
    first, second = COX.fit(DATA), COX.but(right="group + weight").fit(DATA)
    ax = second.plot(first.plot(blank()))
    names = texts(ax.get_yticklabels())
    for fit, line in zip((first, second), lines(ax, "estimate"), strict=True):
        assert [names[round(row)] for row in line.get_ydata()] == list(fit.coef_.index)
        assert_allclose(line.get_xdata(), np.exp(fit.coef_))


def test_an_infinite_effect_runs_off_the_forest_plot_as_arrows():
    with pytest.warns(ConvergenceWarning):
        fit = COX.fit(DATA.assign(event=DATA.event * (DATA.group == "a")))
    ax = laid_out(fit.plot())
    assert [(line.get_marker(), *line.get_ydata()) for line in lines(ax, "beyond")] == [("<", 1), (">", 1)]
    assert np.isnan(lines(ax, "estimate")[0].get_xdata()).tolist() == [False, True]
    assert 0.1 < ax.get_xlim()[0] < ax.get_xlim()[1] < 10


@pytest.mark.parametrize("subject", [KM, COX], ids=["curves", "cox"])
def test_the_variance_plot_draws_ratios_of_standard_errors(subject):
    fit, engines = subject.fit_survey(DATA), ["naive", "ipc", "jackknife"]
    table, ax = fit.compare_variance(engines), fit.plot_variance(engines=engines)
    drawn = {line.get_label(): line.get_xdata() for line in ax.lines}
    for engine in engines:
        assert_allclose(drawn[engine], table[engine] / table["naive"])
    assert texts(ax.get_yticklabels())[0] == ("x" if subject is COX else "group=a, time=2")
    laid_out(ax).set_title("A title")
    assert not ax.title.get_window_extent().overlaps(ax.get_legend().get_window_extent())


def test_the_schoenfeld_plot_draws_the_residuals_and_their_cubic_regression():
    fit = COX.fit(DATA)
    ax = fit.plot_schoenfeld("groupb", transform="identity")
    time, residual = np.asarray(ax.collections[0].get_offsets()).T
    assert time.tolist() == sorted(DATA.time[DATA.event == 1])
    assert residual.mean() == pytest.approx(fit.coef_["groupb"]) == ax.lines[0].get_ydata()[0]
    grid, smooth = lines(ax)[0].get_data()
    assert_allclose(smooth, np.polyval(np.polyfit(time, residual, 3), grid))


def test_a_transformed_schoenfeld_axis_is_labelled_in_time():
    ax = COX.fit(DATA).plot_schoenfeld(transform="log")
    assert_allclose(np.exp(ax.get_xticks()), [float(text) for text in texts(ax.get_xticklabels())])


def test_baselines_are_drawn_by_stratum():
    fit = COX.but(right="x + strata(group)").fit(DATA)
    ax, table = fit.plot_baseline(blank(), centered=False), fit.baseline_hazard(4.5, centered=False)
    assert texts(ax.get_legend().get_texts()) == ["group=a", "group=b"]
    assert_allclose([height(line, 4.5) for line in lines(ax)], table.estimate)
    assert_allclose([band(ax, k, 4.5) for k in (0, 1)], table[["conf_low", "conf_high"]])


@pytest.mark.parametrize("name", ["CoxPH", "PiecewiseExponential", "AFT"])
def test_predicted_curves_are_the_predictions(name):
    fit = BY_NAME[name].fit(DATA)
    ax = fit.plot_survival(NEW.set_axis(pd.Index(["low", "high"])), blank())
    assert texts(ax.get_legend().get_texts()) == ["low", "high"]
    for row, line in enumerate(lines(ax)):
        times, drawn = line.get_data()
        assert (times[0], drawn[0]) == (0, 1)
        assert line.get_drawstyle() == ("steps-post" if name == "CoxPH" else "default")
        assert_allclose(drawn, fit.predict_survival(NEW.iloc[[row]], times).estimate)


@pytest.mark.parametrize(
    ("new", "names"),
    [
        ({"x": [1.0, 2.5], "z": [0, 0]}, ["x=1", "x=2.5"]),
        ({"x": [1, 1], "z": [0, 0]}, ["row 0", "row 1"]),
        (pd.DataFrame({"x": [1, 2], "z": 0}, ["Ann", "Bob"]), ["Ann", "Bob"]),
        (pd.DataFrame({"x": [1, 2], "z": 0, "id": [7, 12345678]}).set_index("id"), ["id=7", "id=12345678"]),
    ],
)
def test_predicted_curves_go_by_the_index_or_else_by_what_differs(new, names):
    data = {"t": [1, 2, 3, 4, 5, 6], "x": [1, 3, 0, 2, 0, 1], "z": [1, 0, 1, 1, 0, 0]}
    ax = ip.CoxPH("Surv(t) ~ x + z").fit(data).plot_survival(new)
    assert texts(ax.get_legend().get_texts()) == names

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num

import ipcsurv as ip
from ipcsurv.exceptions import InputError

SPELLS = {"id": ["$a$", "b", "b"], "begin": [-3, 2, 15], "end": [12, 6, None]}


def timeline(spells=SPELLS, **options):
    return ip.plot_timeline(spells, **{"begin": "begin", "end": "end", "id": "id"} | options)


def bars(ax, position=1):
    return [[a[0], b[0], a[1]] for a, b in ax.collections[position].get_segments()]


def marks(ax):
    return {line.get_label(): line.get_xydata().tolist() for line in ax.lines}


def test_the_timeline_draws_the_pieces_and_their_endings():
    _, own = plt.subplots()
    ax = timeline(interviews=[0, 10, 20], ax=own)
    assert ax is own
    assert bars(ax) == [[0, 10, 0], [10, 12, 0], [2, 6, 1], [15, 20, 1]]
    assert marks(ax) == {"Ended": [[12, 0], [6, 1]], "Censored": [[20, 1]]}
    assert [label.get_text() for label in ax.get_yticklabels()] == [r"\$a\$", "b"]
    ax.figure.canvas.draw()


def test_the_timeline_marks_each_cause():
    ax = timeline(SPELLS | {"exit": ["study", "job", "censored"]}, event="exit", interviews=[0, 20])
    assert marks(ax) == {"Ended: job": [[6, 1]], "Ended: study": [[12, 0]], "Censored": [[20, 1]]}
    assert [line.get_marker() for line in ax.lines] == ["o", "s", "o"]
    assert not ax.texts


def test_the_timeline_takes_chosen_people_and_their_own_interviews():
    table = {"id": ["b", "$a$"], "first": [1, 0], "second": [4, 9], "third": [18, None]}
    ax = timeline(interviews=table, people=["b"])
    assert bars(ax) == [[2, 4, 0], [4, 6, 0], [15, 18, 0]]
    assert [x for x, _, _ in bars(ax, 2)] == [1, 4, 18]
    with pytest.raises(InputError, match="'c', who have no spell"):
        timeline(interviews=table, people=["c"])
    with pytest.raises(InputError, match="limit of 200"):
        timeline(interviews=table, people=5000)


@pytest.mark.parametrize("periods", [False, True])
def test_the_timeline_puts_dates_on_a_date_axis(periods):
    dates = pd.date_range("2001-01-01", periods=13, freq="MS")
    times = dates.to_period("M") if periods else dates
    ax = timeline({"id": [1], "begin": times[[1]], "end": times[[4]]}, interviews=times[::6])
    assert bars(ax) == [[*date2num(dates[[1, 4]]), 0]]


def test_the_dropout_plots_show_the_tables(reference):
    model = ip.DropoutModel("dropout ~ age + jstat", id="id", wave="wave", max_weight=2.5)
    ax = model.fit(reference.waves).plot()
    medians = [line.get_ydata()[0] for line in ax.lines if line.get_linewidth() > 2]
    np.testing.assert_allclose(medians, model.weight_summary()["median"])
    assert marks(ax)["Cap at 2.5"][0][1] == 2.5
    ax.figure.canvas.draw()

    ax, table = model.plot_balance(), model.balance().sort_values(["term", "wave"])
    for label in ("Unweighted", "Weighted"):
        np.testing.assert_allclose([x for x, _ in marks(ax)[label]], table[f"smd_{label.lower()}"])
    ax.figure.canvas.draw()


def test_a_label_is_the_title():
    panel = ip.SurveyPanel({"id": [1, 1, 2], "wave": [1, 2, 1]}, id="id", wave="wave")
    spells, options = {"id": [1], "b": [1], "e": [2]}, {"begin": "b", "end": "e", "id": "id"}
    assert panel.plot(label="Wales").get_title() == "Wales"
    assert ip.plot_timeline(spells, interviews=[0, 3], label="Wales", **options).get_title() == "Wales"

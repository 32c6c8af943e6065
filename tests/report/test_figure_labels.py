"""One ``labels=`` serves every figure."""

import inspect

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import ipcsurv as ip
from tests.subjects import BY_NAME, NEW, SUBJECTS, people

DATA = people()
LABELS = {
    "x": "Score",
    "group": ("Arm", {"a": "First", "b": "Second"}),
    "cause": {1: "Job"},
    "other": "Unused",
}


def blank():
    return Figure().subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("kind", [*(s.kind for s in SUBJECTS), ip.Pooled, ip.Sensitivity, ip.SavedFit])
def test_every_plot_takes_labels(kind):
    plots = [name for name in dir(kind) if name.startswith("plot")]
    assert [name for name in plots if "labels" not in inspect.signature(getattr(kind, name)).parameters] == []


def test_a_forest_plot_has_labels_and_reference_rows():
    fit = BY_NAME["CoxPH"].fit(DATA)
    ax = fit.plot(blank(), labels=LABELS)
    assert [text.get_text() for text in ax.get_yticklabels()] == ["Score", "Arm: First", "Arm: Second"]
    points = {line.get_gid(): line.get_xydata() for line in ax.lines}
    assert_allclose(points["estimate"], np.c_[np.exp(fit.coef_), [0, 2]])
    assert points["reference"].tolist() == [[1, 1]]
    assert ax.texts[1].get_text() == "Reference"
    assert len(fit.plot(blank(), labels=LABELS, reference_rows=False).get_yticks()) == 2
    assert len(fit.plot(blank(), reference_rows=True).get_yticks()) == 3


def test_legends_and_axes():
    assert legend(BY_NAME["KaplanMeier"].fit(DATA).plot(blank(), labels=LABELS)) == ["First", "Second"]
    causes = BY_NAME["CumulativeIncidence"].fit(DATA).plot(blank(), labels=LABELS)
    assert legend(causes) == ["First: Job", "First: 2", "Second: Job", "Second: 2"]
    fit = BY_NAME["CoxPH"].fit(DATA)
    assert legend(fit.plot_survival(NEW, blank(), labels=LABELS)) == ["Score=-1, First", "Score=2, Second"]
    effect = fit.plot_effect("x", reference=0, ax=blank(), labels=LABELS)
    assert (effect.get_xlabel(), effect.get_ylabel()) == ("Score", "Hazard ratio against Score=0")
    assert legend(fit.plot_survival(NEW, blank())) == ["x=-1, group=a", "x=2, group=b"]

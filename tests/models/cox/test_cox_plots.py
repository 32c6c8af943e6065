"""What the plots of a Cox fit take, and what they say of themselves."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import ipcsurv as ip
from ipcsurv.exceptions import InputError
from tests.fixtures.core.cases import table

ROWS = table("simulated")
LATE = "Surv(start, stop, event) ~ "


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_schoenfeld_plot_takes_every_name_that_the_test_lists():
    fit = ip.CoxPH(f"{LATE}x + kind + h").fit(ROWS, weights="w")
    axes = {name: fit.plot_schoenfeld(name, Figure().subplots()) for name in fit.ph_test().table.index}
    assert [ax.get_ylabel() for ax in axes.values()] == [
        "Coefficient of x",
        "Multiple of the effect of kind",
        "Coefficient of hv",
        "Multiple of the effect of all terms",
    ]
    ended = ROWS[ROWS["event"] == 1].sort_values("stop", kind="stable")
    for name in ("kind", "GLOBAL"):
        assert np.average(axes[name].collections[0].get_offsets()[:, 1], weights=ended["w"]) == pytest.approx(
            1
        )
    with pytest.raises(InputError, match="kind"):
        fit.plot_schoenfeld("knd")


@pytest.mark.parametrize(
    ("right", "centered", "words"),
    [
        ("x", True, "\nwith covariates at their means"),
        ("x + kind", True, "\nwith covariates at their means, indicators at zero"),
        ("kind", True, "\nwith covariates at zero"),
        ("x", False, "\nwith covariates at zero"),
        ("1", True, ""),
    ],
)
def test_the_baseline_says_where_it_is_centred(right, centered, words):
    ax = ip.CoxPH(LATE + right).fit(ROWS).plot_baseline(Figure().subplots(), centered=centered)
    assert ax.get_ylabel() == "Cumulative baseline hazard" + words


def test_labels_tell_fits_apart():
    fits = {"pooled": ip.CoxPH(f"{LATE}x").fit(ROWS), "apart": ip.CoxPH(f"{LATE}x + strata(h)").fit(ROWS)}
    baselines, effects = Figure().subplots(2)
    for label, fit in fits.items():
        fit.plot_baseline(baselines, label=label)
        fit.plot_schoenfeld("x", effects, label=label, points=False)
    assert legend(baselines) == ["pooled", "apart: h=u", "apart: h=v"]
    assert legend(effects) == ["Constant effect", "pooled", "apart"]

"""``python -m ipcsurv``: from a simulated survey's raw file to a weighted curve and a regression."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ipcsurv as ip

_CURVE = "Surv(start, stop, event) ~ 1"
_REGRESSION = "Surv(start, stop, event) ~ x1 + sex + strata(region)"


def _main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m ipcsurv", description="Analyse a simulated panel survey of jobless spells."
    )
    parser.add_argument("--plot", type=Path, default=Path("ipcsurv-demo.png"), help="where to save the plot")
    path = parser.parse_args(arguments).plot
    if not path.parent.is_dir():
        parser.error(f"the folder {path.parent} does not exist")

    panel, design, rows = _read(complete=False)
    dropout = panel.dropout("dropout ~ age + jobless")
    km = ip.KaplanMeier(_CURVE).fit(rows, design=design, dropout=dropout)
    cox = ip.CoxPH(_REGRESSION, df="effective").fit(rows, design=design, dropout=dropout)

    for report in (panel.summary(), dropout.summary(), km.summary(), cox.summary()):
        print(report, end="\n\n")
    for title, fit in (("Survival", km), ("Cox coefficients", cox)):
        print(f"{title}, with each engine's standard errors\n{fit.compare_variance().round(4)}\n")
    unadjusted = ip.KaplanMeier(_CURVE).fit(rows, design=design)
    truth = ip.KaplanMeier(_CURVE).fit(_read(complete=True)[2], design=design)
    _save_plot(panel, km, unadjusted, truth, path)
    print(f"Saved {path}")


def _read(complete: bool) -> tuple[ip.SurveyPanel, ip.SurveyDesign, Any]:
    raw = ip.datasets.jobless_survey(complete=complete)
    panel = ip.SurveyPanel.from_wide(
        raw,
        id="id",
        pattern="{name}_{wave}",
        time="week",
        missing=[-1, -2, -4, -5],
        out_of_scope="outcome == 4",
        returners="drop",
    )
    design = ip.SurveyDesign(panel.persons, id="id", weights="weight", strata="region", psu="psu")
    return panel, design, panel.split(raw.query("begin > 0"), begin="begin", end="end")


def _save_plot(
    panel: ip.SurveyPanel, km: ip.KaplanMeier, unadjusted: ip.KaplanMeier, truth: ip.KaplanMeier, path: Path
) -> None:
    # A bare figure needs no display.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.1), layout="constrained")
    left, right = figure.subplots(1, 2)
    panel.plot(left)
    km.plot(right, label="With dropout weights")
    unadjusted.plot(right, label="Without them", conf_int=False)
    curve = truth.survival(variance=False)
    right.step(curve["time"], curve["estimate"], "k:", where="post", label="Had no one dropped out")
    right.legend(frameon=False)
    right.set(xlabel="Weeks", ylabel="Share still jobless", xlim=(0, 78))
    figure.suptitle("A simulated panel survey")
    for ax in (left, right):
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    _main()

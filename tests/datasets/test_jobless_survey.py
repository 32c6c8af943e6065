import pandas as pd

import ipcsurv as ip


def read(raw):
    options = {"missing": [-1, -2, -4, -5], "out_of_scope": "outcome == 4", "returners": "bridge"}
    panel = ip.SurveyPanel.from_wide(raw, id="id", pattern="{name}_{wave}", time="week", **options)
    return panel, panel.split(raw.query("begin > 0"), begin="begin", end="end")


def test_the_file_reads_without_a_warning_and_has_every_feature():
    raw = ip.datasets.jobless_survey()
    pd.testing.assert_frame_equal(raw, ip.datasets.jobless_survey())
    panel, rows = read(raw)
    assert (panel.response()[["lost", "returned", "out_of_scope"]].sum() > 50).all()
    assert rows["event"].sum() == (raw["end"] > 0).sum()
    assert 0.05 < panel.waves["income"].isna().mean() < 0.15


def test_the_complete_file_has_the_same_people_and_no_losses():
    raw, complete = ip.datasets.jobless_survey(1), ip.datasets.jobless_survey(1, complete=True)
    assert read(complete)[0].waves["dropout"].sum() == 0
    answers = raw.filter(regex="week|income|begin|end").astype(float)
    assert ((answers == complete[answers.columns]) | (answers <= -4)).all().all()


def test_the_weights_recover_the_curve_of_the_complete_file():
    def curve(raw, formula=None):
        panel, rows = read(raw)
        design = ip.SurveyDesign(panel.persons, id="id", weights="weight")
        fit = ip.KaplanMeier("Surv(start, stop, event) ~ 1", variance=False)
        return fit.fit(rows, design=design, dropout=formula and panel.dropout(formula)).survival([26, 52])[
            "estimate"
        ]

    raw, truth = ip.datasets.jobless_survey(), curve(ip.datasets.jobless_survey(complete=True))
    assert (curve(raw) - truth > 0.03).all()
    assert (abs(curve(raw, "dropout ~ age + jobless") - truth) < 0.015).all()

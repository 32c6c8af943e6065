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

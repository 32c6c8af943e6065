"""The head of a summary says what was read as the event, and how many people the rows belong to."""

import ipcsurv as ip
from tests.subjects import design_of, people


def test_the_event_value_is_stated():
    data = {"t": [1, 2, 3, 4], "status": [2, 1, 2, 2]}
    assert "status = 2" in str(ip.KaplanMeier("Surv(t, status) ~ 1").fit(data).summary())


def test_people_are_counted_when_they_have_several_rows():
    data = people()
    rows = data.loc[[*range(100), *range(30)]].assign(time=range(1, 131))
    summary = ip.KaplanMeier("Surv(time) ~ 1").fit(rows, design=design_of(data)).summary()
    assert "130 rows, 130 events, 100 people" in str(summary)

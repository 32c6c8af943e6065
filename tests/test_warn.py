"""A warning names the user's line, however deep it arose."""

import pytest

from ipcsurv.exceptions import DataWarning
from tests.subjects import SUBJECTS, people


@pytest.mark.parametrize("subject", [s for s in SUBJECTS if s.is_survey], ids=lambda subject: subject.name)
def test_a_warning_from_reading_the_rows_points_at_the_call(subject):
    data = people()
    data.loc[data.index[data.group == "a"][:20], "group"] = "a "
    with pytest.warns(DataWarning) as caught:
        subject.new().fit(data)
    assert {warning.filename for warning in caught} == {__file__}

"""A request that would swamp the memory is refused before it is taken."""

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv import _memory
from ipcsurv.exceptions import InputError

N = 6000
# Everyone has waves of their own, as when a date is given for the wave.
SCATTERED = pd.DataFrame({"id": np.arange(N).repeat(2), "wave": np.arange(2 * N), "t": np.arange(2 * N)})
SPELLS = pd.DataFrame({"id": np.arange(N), "begin": 0, "end": N, "d": 1})
TIMES = {"begin": "begin", "end": "end"}


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        (lambda: ip.SurveyPanel(SCATTERED, id="id", wave="wave"), "labels the waves"),
        (lambda: ip.episodes_from_states(SCATTERED, id="id", states="t", time="wave"), "Round the times"),
        (lambda: ip.split_spells(SPELLS, id="id", interviews=SCATTERED, **TIMES), "labels the waves"),
        (lambda: ip.split_spells(SPELLS, interviews=range(N + 1), **TIMES), "36,000,000 rows after cutting"),
        (lambda: ip.r.survSplit("Surv(end, d) ~ id", SPELLS, cut=range(1, N)), "36,000,000 rows after"),
    ],
)
def test_a_vast_table_is_refused(request_, message, monkeypatch):
    monkeypatch.setattr(_memory, "memory_limit", lambda: 4e9)
    with pytest.raises(InputError, match=message):
        request_()

import json
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import pandas as pd
import pytest

matplotlib.use("Agg")

REFERENCE = Path(__file__).parent / "reference"


@pytest.fixture(scope="session")
def reference():
    """The simulated reference panel, with R's estimates and standard errors in ``expected``."""
    tables = {name: pd.read_csv(REFERENCE / f"{name}.csv") for name in ("persons", "waves", "spells", "rows")}
    return SimpleNamespace(**tables, expected=json.loads((REFERENCE / "expected.json").read_text()))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import sys

    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def normal_tails(monkeypatch):
    """Take away a band's allowance for estimates that rest on few people."""
    monkeypatch.setattr("ipcsurv.variance._effective_df._TAIL_DF", float("inf"))

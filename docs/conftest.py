"""How the manual's examples run under pytest."""

import matplotlib
import pandas as pd
import pytest

from docs._ext.examples import example_panel

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _sandbox(tmp_path, monkeypatch, doctest_namespace):
    """Examples start from the example panel. They may write files and draw, and tables must not fold."""
    import matplotlib.pyplot as plt

    doctest_namespace.update(example_panel())
    monkeypatch.chdir(tmp_path)
    with pd.option_context("display.width", 110, "display.max_columns", 20):
        yield
    plt.close("all")
    doctest_namespace.clear()

"""Progress bars are for someone who is watching."""

import io
import re
import sys
from types import SimpleNamespace

import pytest

from ipcsurv import _progress
from ipcsurv._parallel import run_tasks
from ipcsurv.variance import Replicate
from tests.replicated import REPLICATED
from tests.subjects import BY_NAME, people


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def slow_work(monkeypatch):
    """Each look at the clock takes ten seconds, in what counts as the main process."""
    clock = iter(range(0, 10**9, 10))
    monkeypatch.setattr(_progress, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    monkeypatch.setattr(_progress, "threading", SimpleNamespace(current_thread=int, main_thread=int))


def run(progress=None, work=pow, label="outer"):
    return list(run_tasks(work, 2, [1, 2, 3, 4], n_jobs=1, progress=progress, label=label))


def test_a_terminal_shows_the_time_left_and_is_wiped(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    assert run() == [2, 4, 8, 16]
    assert re.findall(r"\d/4, (\S+) left", screen.getvalue()) == ["00:30", "00:20", "00:10"]
    assert screen.getvalue().split("\r")[-2].isspace()


def test_work_within_a_task_has_no_bar(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    run(work=lambda shared, task: run(label="inner"))
    assert "outer" in screen.getvalue()
    assert "inner" not in screen.getvalue()


def test_a_log_gets_a_bar_only_on_request(monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    run()
    assert not log.getvalue()
    run(progress=True)
    assert "outer" in log.getvalue()


@pytest.mark.parametrize("progress", [None, True])
def test_a_missing_or_closed_stderr(monkeypatch, progress):
    (closed := Terminal()).close()
    for stream in (None, closed):
        monkeypatch.setattr(sys, "stderr", stream)
        assert run(progress) == [2, 4, 8, 16]


def test_a_notebook_has_one_display_that_ends_empty(monkeypatch, capsys):
    calls = []
    handle = SimpleNamespace(
        display=lambda data, raw: calls.append(("display", data["text/plain"])),
        update=lambda data, raw: calls.append(("update", data["text/plain"])),
    )
    monkeypatch.setitem(
        sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=1))
    )
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(DisplayHandle=lambda: handle))
    run()
    assert [kind for kind, _ in calls] == ["display", "update", "update", "update"]
    assert "00:30 left" in calls[0][1]
    assert calls[-1][1] == capsys.readouterr().err == ""


@pytest.mark.parametrize("name", REPLICATED)
def test_each_kind_of_report_shows_its_replicates(name, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    REPLICATED[name](Replicate(n=4, random_state=3))
    assert re.search(r"\d/4, ", screen.getvalue())


@pytest.mark.parametrize("name", ["GLM", "ParametricPH", "DiscreteHazard", "IntervalMultiState"])
def test_a_slow_fit_shows_its_passes(name, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    BY_NAME[name].fit(people())
    assert "Fitting" in screen.getvalue()
    assert screen.getvalue().split("\r")[-2].isspace()

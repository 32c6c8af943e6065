"""Every size limit refuses, and the manual lists them all. Run this module to write the manual's list."""

import re
import textwrap
import warnings
from itertools import groupby
from pathlib import Path

import pytest

from ipcsurv._limits import LIMITS
from ipcsurv.exceptions import FormulaError, InputError, VarianceError
from tests.large_requests import REQUESTS

PAGE = Path(__file__).parents[1] / "docs" / "limits.rst"
LIST = re.compile(r"(?<=tests.test_limits\n\n)(?:.+\n)+")
REFUSALS = (InputError, FormulaError, VarianceError)
# A large limit is lowered, so that a small request passes it.
SMALL = 20_000
OTHER = {"TERMS": 200, "KERNEL_CELLS": 2_000_000, "DESIGN_CELLS": 5_000_000} | dict.fromkeys(
    ["FRAILTY_CURVES", "DERIVATIVES", "PATH_CELLS"], 200_000
)


def limit_of(request):
    return LIMITS[f"MAX_{request.split()[0]}"]


def sentence(limit):
    size = f"{limit.value:,}".replace(",000,000,000", " billion").replace(",000,000", " million")
    return f"{limit.what}: {size}{'*' * (limit.ceiling is not None)}."


def listed():
    lines = []
    for where, limits in groupby(LIMITS.values(), lambda limit: limit.where):
        text = " ".join([f"- **{where}.**", *map(sentence, limits)])
        lines += textwrap.wrap(text, 120, subsequent_indent="  ", break_on_hyphens=False)
    return "\n".join(lines) + "\n"


def test_the_manual_lists_the_limits():
    assert LIST.search(PAGE.read_text(encoding="utf-8"))[0] == listed(), "Run python -m tests.test_limits"


def test_every_limit_has_a_request():
    assert {limit_of(request) for request in REQUESTS} == set(LIMITS.values())


@pytest.mark.parametrize("name", REQUESTS)
def test_a_request_past_a_limit_is_refused(name, monkeypatch):
    limit = limit_of(name)
    monkeypatch.setattr(limit, "value", min(limit.value, OTHER.get(name, SMALL)))
    monkeypatch.setattr(limit, "ceiling", None)
    with warnings.catch_warnings(), pytest.raises(REFUSALS, match=rf"\b{limit.most:,}\b"):
        warnings.simplefilter("ignore")
        REQUESTS[name](int(1.3 * limit.most))


if __name__ == "__main__":
    PAGE.write_text(LIST.sub(listed(), PAGE.read_text(encoding="utf-8")), encoding="utf-8")

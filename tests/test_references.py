"""Every work that the manual, a docstring or a lab cites is on the page of references."""

import re
import unicodedata
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "methods" / "references.rst"
NAME = r"(?:Mc)?[A-Z][a-z]+(?:-[A-Z][a-z]+)?"
AUTHORS = rf"((?:{NAME}(?:, | and ))*{NAME})(?:'s)?(?: and others| et al\.)?"
YEAR = r"((?:19|20)\d\d)"
# Either "Gray (1988)" or "(Gray 1988; ...)". A bare "Gray 1988" cannot be told from a date.
CITATION = re.compile(rf"{AUTHORS}(?: \({YEAR}[),]|,? {YEAR}(?:[);]|, (?:section|chapter)))")


def plain(text):
    """Drop accents, line breaks and the marks of comments."""
    letters = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return re.sub(r"\s+(# )?", " ", letters)


def citations(text):
    return {
        (tuple(re.findall(NAME, names)), one or other) for names, one, other in CITATION.findall(plain(text))
    }


@cache
def works():
    entries = re.findall(r"^- (.+?) \((\d{4})\)\.", PAGE.read_text(encoding="utf-8"), flags=re.MULTILINE)
    listed = [(tuple(re.findall(NAME, plain(names))), year) for names, year in entries]
    # "Wolbers and others" names only the first author.
    return {*listed, *((names[:1], year) for names, year in listed if len(names) > 3)}


def unlisted(text):
    return citations(text) - works()


def test_an_unlisted_work_is_caught():
    text = "As in Gray's (1988) test (Wolbers and others 2009; Gray 1989), and Gray and Fine (1999, p. 2)."
    assert unlisted(text) == {(("Gray",), "1989"), (("Gray", "Fine"), "1999")}


def test_every_cited_work_is_listed():
    paths = [*ROOT.glob("docs/**/*.rst"), *ROOT.glob("ipcsurv/**/*.py"), *ROOT.glob("notebooks/*.ipynb")]
    texts = {path.relative_to(ROOT): path.read_text(encoding="utf-8") for path in paths if path != PAGE}
    assert {path: missing for path, text in texts.items() if (missing := unlisted(text))} == {}

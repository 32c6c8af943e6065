"""The notes under a published table. They speak to a journal's reader, who has never seen the program."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ipcsurv.tables import Labels

_ENGINES = {
    "model": "model-based",
    "robust": "robust",
    "binder": "design-based",
    "naive": "with any dropout weights treated as known",
    "ipc": "adjusted for estimated dropout weights",
    "projection": "adjusted for estimated dropout weights by projection",
    "none": "not computed",
}
_LEADS = {
    "Used": "Based on",
    "Variance": "Standard errors:",
    "Intervals": "Confidence intervals:",
    "Dropout": "Weighted for dropout, modelled on",
    "Model": "Modelled on",
    "Note": "",
}
# An argument, a call or a class; and the openings of advice to whoever runs the program.
_CODE = re.compile(
    r"\w=(?:['\"\s.,)\[]|$|True|False|None)|\w\(\)|\bKaplanMeier|\b[A-Z][a-z]+(?:PH|CDF|Model)\b"
)
_ADVICE = re.compile(
    r"(Add|Ask|Call|Check|Choose|Confirm|Do not|Drop|Fit|Fix|Give|Keep|Leave|Look|Merge|Name|Or|Pass|Prefer"
    r"|Remove|See|Set|Simplify|Try|Use|Widen|For results that repeat|Kuhn-Tucker conditions: hold)\b"
)
_SCIENTIFIC = re.compile(r"(?<![\w.])\d(\.\d+)?e[+-]\d{2,3}(?![\w])")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def journal_p(p: float) -> str:
    return "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def engine_words(engine: str) -> str:
    """Say what an engine does, from its name or from a summary's line, which ends with the name."""
    return _ENGINES.get(engine) or re.sub(r" \[[^\[]*\]$", "", engine)


def written_out(text: str) -> str:
    """Write ``5.7e-06`` as decimals, or if they would be too many, with a power of ten."""

    def number(found: re.Match[str]) -> str:
        digits, _, power = found[0].partition("e")
        if -7 < int(power) < 9:
            return np.format_float_positional(float(found[0]), trim="-")
        return f"{digits} \N{MULTIPLICATION SIGN} 10{str(int(power)).translate(_RAISED)}"

    return _SCIENTIFIC.sub(number, text)


def fact_notes(facts: Mapping[str, str], labels: Labels) -> Iterator[str]:
    """Turn the head of a summary into sentences. Of a formula, only the strata are not in the table."""
    for name, text in facts.items():
        if name in ("Dropout", "Model") and "~" in text:
            terms = re.sub(r"~ ?1(?![\w.]| ?\+)", "~ a constant", text).replace(" + ", ", ")
            terms = re.sub(r"(?<!\S)(?!by ~)(?:[^\s~]+ ?)?~ ?", "", terms)
            yield f"{_LEADS[name]} {labels.inside(terms)}"
        elif "~" in text and name != "Note":
            strata = dict.fromkeys(re.findall(r"strata\(([^()]*)\)", text) if name == "Formula" else ())
            yield from [f"Stratified by {labels.inside(', '.join(strata))}"] * bool(strata)
        elif name != "Event":
            text = engine_words(text) if name == "Variance" else text.partition("; it supplies")[0]
            text = re.sub(r"^(Interval|Surv)\(.*\): |(?<=the normal)$", _distribution, text)
            text = re.sub(r"^(weibull|gompertz|gaussian|poisson)", lambda found: found[0].title(), text)
            lead = f"{name}:" if name == "Model" else _LEADS.get(name, f"{name}:")
            yield f"{lead} {for_readers(text, essential=True)}".strip()


def _distribution(found: re.Match[str]) -> str:
    return "" if found[0] else " distribution"


def for_readers(text: str, essential: bool = False) -> str:
    """Leave out the sentences that hold code or advice. An ``essential`` text keeps its first in any case."""
    text = re.sub(r"\b[A-Z]\w+ and [A-Z]\w+ (?=have likelihoods)", "The two ", text)
    first, *rest = re.split(r"(?<=[.?]) ", text)
    kept = [each for each in (first, *rest) if not _CODE.search(each) and not _ADVICE.match(each)]
    if essential and first not in kept:
        kept.insert(0, _CODE.sub(lambda found: found[0].replace("=", "").replace("()", ""), first))
    return re.sub(r"\bp (?:= |< )(\d[\d.]*\d(?:e-\d+)?|\de-\d+)", _p_phrase, " ".join(kept))


def _p_phrase(found: re.Match[str]) -> str:
    return "p < 0.001" if float(found[1]) < 0.001 else f"p = {journal_p(float(found[1]))}"


def remarks(notes: Sequence[str], headings: Mapping[str, str]) -> list[str]:
    """Return the notes that a reader can use, with the columns that they mention under their headings."""
    kept = [for_readers(note) for note in notes if "exp(coef)" not in note]
    column = re.compile(r"\b(fmi|[a-z]+_[a-z_]+)\b")
    return [column.sub(lambda found: headings.get(found[0], found[0]), note) for note in kept if note]

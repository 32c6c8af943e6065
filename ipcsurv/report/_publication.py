"""From a summary's parts to the frame and the sheets that go into a paper."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import pandas as pd

from ipcsurv._checks import check_count
from ipcsurv.exceptions import InputError
from ipcsurv.report._effects import Effects
from ipcsurv.report._sheet import (
    HEADINGS,
    Model,
    Sheet,
    paper_sheet,
    relabelled,
    side_by_side_sheet,
    stacked_sheet,
)
from ipcsurv.tables import Labels


class LabelledTable(Protocol):
    """A main table that knows its own variables and levels, and so how to label them."""

    def frame(self, table: pd.DataFrame, labels: Labels) -> pd.DataFrame: ...

    def sheet(self, title: str, labels: Labels, digits: int | None) -> Sheet: ...


@dataclass(frozen=True)
class Page:
    """What a summary holds. ``tables`` are as printed, the main one under the heading "".

    ``effects`` holds a regression's coefficients under the key "", or several models' under their names.
    """

    title: str
    table: pd.DataFrame
    facts: Mapping[str, str]
    tables: Mapping[str, pd.DataFrame]
    notes: Sequence[str]
    warnings: Sequence[str]
    effects: Mapping[Any, Effects]
    layout: LabelledTable | None = None
    conf_level: float | None = None

    @property
    def outer(self) -> str:
        """What tells the several models of one table apart."""
        return str(self.table.index.names[0] or self.table.columns[0])


def published_frame(page: Page, exponentiate: bool | None, reference_rows: bool, labels: Any) -> pd.DataFrame:
    names = Labels.read(labels)
    if models := _models(page, exponentiate, reference_rows, names):
        frames = {key: model.frame for key, model in models.items()}
        frame = frames[""] if "" in frames else pd.concat(frames, names=[page.outer, "term"])
    else:
        frame = (relabelled if page.layout is None else page.layout.frame)(page.table, names)
    names.check_used(_names_in(page.table))
    return frame


def published_sheets(
    page: Page,
    split: bool = False,
    /,
    *,
    exponentiate: bool | None = None,
    reference_rows: bool = True,
    labels: Any = None,
    digits: int | None = None,
    title: str | None = None,
    notes: bool = True,
) -> list[Sheet]:
    """Lay out the main table, and with ``notes`` the others. ``split`` gives each limit its own column."""
    places = 2 if digits is None else check_count("digits", digits, 0, 10)
    names, heading = Labels.read(labels), (page.title if notes else "") if title is None else str(title)
    models = _models(page, exponentiate, reference_rows, names, fold=True)
    remarks = [f"{name}: {text}" for name, text in page.facts.items()]
    # Notes on the printed columns, or that point to a method, mean nothing in a paper.
    said = [note for note in page.notes if "exp(coef)" not in note and "()" not in note]
    paper = partial(paper_sheet, labels=names, digits=digits, split=split, conf_level=page.conf_level)
    if not models:
        main = (
            paper(heading, page.tables.get("", page.table))
            if page.layout is None
            else page.layout.sheet(heading, names, digits)
        )
        remarks = [*said, *remarks]
    elif any(model.facts for model in models.values()):
        main = side_by_side_sheet(heading, {str(key): model for key, model in models.items()}, places)
        remarks = [*_legend(models), *remarks]
    else:
        outer = names.find(page.outer) or HEADINGS.get(page.outer, page.outer)
        named = {"" if key == "" else f"{outer} {key}": model for key, model in models.items()}
        main = stacked_sheet(heading, named, places, split)
        remarks += [note for note in said if "fmi" not in note]
    others = [paper(name, table) for name, table in page.tables.items() if name and notes]
    names.check_used(_names_in(page.table))
    remarks += [f"Warning: {text}" for text in page.warnings]
    return [replace(main, notes=remarks if notes else []), *others]


def _models(
    page: Page, exponentiate: bool | None, reference_rows: bool, labels: Labels, fold: bool = False
) -> dict[Any, Model]:
    if exponentiate and not page.effects:
        raise InputError("This table holds no coefficients on a log scale. Leave exponentiate out.")
    if exponentiate is None:
        effects = page.effects.values()
        exponentiate = all(each.ratio is not None for each in effects) and any(each.terms for each in effects)
    return {
        key: Model(
            each.frame(exponentiate, reference_rows, labels, fold and exponentiate),
            str(each.ratio) if exponentiate else "Coefficient",
            f"{100 * each.conf_level:g}% CI",
            each.facts,
        )
        for key, each in page.effects.items()
    }


def _legend(models: Mapping[Any, Model]) -> list[str]:
    kinds: dict[str, list[str]] = {}
    for key, model in models.items():
        kinds.setdefault(f"{model.estimate} ({model.interval})", []).append(str(key))
    return [f"{kind}: {', '.join(keys)}." if len(kinds) > 1 else f"{kind}." for kind, keys in kinds.items()]


def _names_in(table: pd.DataFrame) -> list[str]:
    if "term" in table.index.names:
        return list(map(str, table.index.get_level_values("term")))
    return list(map(str, table.get("term", table.columns)))

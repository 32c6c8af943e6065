"""From a summary's parts to the frame and the sheets that go into a paper."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ipcsurv._checks import check_count
from ipcsurv.exceptions import InputError
from ipcsurv.report._effects import Effects
from ipcsurv.report._notes import fact_notes, for_readers, remarks
from ipcsurv.report._sheet import (
    HEADINGS,
    ModelRows,
    Sheet,
    paper_sheet,
    relabelled,
    side_by_side_sheet,
    stacked_sheet,
)
from ipcsurv.tables import Labels

_MOST_WAVES = 6
#: The facts of a model that are too long for its column, with the words that lead them in the notes.
_METHOD = {"Model": "", "Standard errors": "Standard errors: "}


class LabelledTable(Protocol):
    """A main table that knows its own variables and levels, and so how to label them."""

    def frame(self, table: pd.DataFrame, labels: Labels) -> pd.DataFrame: ...

    def sheet(self, title: str, labels: Labels, digits: int | None) -> Sheet: ...


@dataclass(frozen=True)
class Page:
    """What a summary holds. ``tables`` are as printed, the main one under the heading "".

    ``effects`` holds a regression's coefficients under the key "", or several models' under their names.
    ``labels`` came with the data. ``finding`` is a test's result, which no export leaves out.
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
    labels: Mapping[str, str] = field(default_factory=dict)
    finding: str = ""

    @property
    def outer(self) -> str:
        """What tells the several models of one table apart."""
        return str(self.table.index.names[0] or self.table.columns[0])


def published_frame(page: Page, exponentiate: bool | None, reference_rows: bool, labels: Any) -> pd.DataFrame:
    names = Labels.read(labels, page.labels)
    if models := _models(page, exponentiate, reference_rows, names):
        frames = {key: model.frame for key, model in models.items()}
        frame = frames[""] if "" in frames else pd.concat(frames, names=[page.outer, "term"])
    else:
        lay_out = relabelled if page.layout is None else page.layout.frame
        frame = lay_out(page.table, names)
        if labels is None and names.known:
            # Programs pick columns by name, so a file's labels head them only when asked for.
            bare = lay_out(page.table, Labels())
            frame = bare if page.layout is None else frame.set_axis(bare.columns, axis=1)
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
    names = Labels.read(labels, page.labels)
    heading = _title(page, names) if title is None else str(title)
    models = _models(page, exponentiate, reference_rows, names, fold=True)
    said, facts = remarks(page.notes, HEADINGS), list(fact_notes(page.facts, names))
    paper = partial(paper_sheet, labels=names, digits=digits, split=split, conf_level=page.conf_level)
    if not models:
        table = page.tables.get("", page.table)
        main = [paper(heading, table) if page.layout is None else page.layout.sheet(heading, names, digits)]
        said += facts
    else:
        outer = "" if "" in models else names.find(page.outer) or HEADINGS.get(page.outer, page.outer)
        named = {str(key) if outer == "fit" else f"{outer} {key}".strip(): m for key, m in models.items()}
        said = [*facts, *(note for note in said if not note.startswith("FMI") and outer != "fit")]
        if any(model.facts for model in models.values()):
            main, said = _side_by_side(heading, named, places, page.outer == "wave"), _legend(named) + said
        else:
            main = [stacked_sheet(heading, named, places, split)]
    others = [paper(name, table) for name, table in page.tables.items() if name and notes]
    names.check_used(_names_in(page.table))
    said += [f"Warning: {for_readers(text, essential=True)}" for text in page.warnings]
    finding = [for_readers(page.finding, essential=True)] * bool(page.finding and page.tables)
    main[-1] = replace(main[-1], notes=[*finding, *main[-1].notes, *said * bool(notes)])
    return [sheet.without_exponents() for sheet in (*main, *others)]


def _title(page: Page, labels: Labels) -> str:
    """Label what a test is of."""
    name, of, tested = page.title.partition(" test of ")
    return name + of + labels.inside(tested) if of and page.finding else page.title


def _side_by_side(title: str, models: Mapping[str, ModelRows], digits: int, fold: bool) -> list[Sheet]:
    """Give each model a column. With ``fold``, more than a page will hold go on in further tables."""
    models = {
        key: model._replace(facts={name: text for name, text in model.facts.items() if name not in _METHOD})
        for key, model in models.items()
    }
    blocks = np.array_split(list(models), -(-len(models) // _MOST_WAVES) if fold else 1)
    titles = [title, *[f"{title} (continued)" * bool(title)] * (len(blocks) - 1)]
    return [
        side_by_side_sheet(heading, {str(name): models[name] for name in block}, digits)
        for heading, block in zip(titles, blocks, strict=True)
    ]


def _models(
    page: Page, exponentiate: bool | None, reference_rows: bool, labels: Labels, fold: bool = False
) -> dict[Any, ModelRows]:
    if exponentiate and not page.effects:
        raise InputError("This table holds no coefficients on a log scale. Leave exponentiate out.")
    if exponentiate is None:
        effects = page.effects.values()
        exponentiate = all(each.ratio is not None for each in effects) and any(each.terms for each in effects)
    return {
        key: ModelRows(
            each.frame(exponentiate, reference_rows, labels, fold and exponentiate),
            str(each.ratio) if exponentiate else "Coefficient",
            f"{100 * each.conf_level:g}% CI",
            each.facts,
        )
        for key, each in page.effects.items()
    }


def _legend(models: Mapping[Any, ModelRows]) -> list[str]:
    """Say what each column holds, and by which method."""
    lines = [{key: f"{model.estimate} ({model.interval})" for key, model in models.items()}]
    lines += [
        {key: lead + m.facts[name] for key, m in models.items() if name in m.facts}
        for name, lead in _METHOD.items()
    ]
    said = []
    for line in lines:
        kinds = {text: [key for key in line if line[key] == text] for text in line.values()}
        said += [
            f"{text}: {', '.join(keys)}." if len(kinds) > 1 else f"{text}." for text, keys in kinds.items()
        ]
    return said


def _names_in(table: pd.DataFrame) -> list[str]:
    if "term" in table.index.names:
        return list(map(str, table.index.get_level_values("term")))
    return list(map(str, table.get("term", table.columns)))

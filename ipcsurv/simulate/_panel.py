"""A simulated panel, and the follow-up that turns complete histories into one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_points, count
from ipcsurv._pickling import versioned
from ipcsurv._types import Bools, Floats, Ints

YEARLY_INTERVIEWS = 52 * np.arange(7)


@dataclass(frozen=True)
class Truth:
    """What a panel estimates. ``population`` is shared between panels, and must not be changed."""

    coef: Mapping[str, float]
    survival: Callable[[Floats], Floats]
    population: pd.DataFrame | None = None


@versioned
@dataclass(frozen=True, repr=False, eq=False)
class Panel:
    """One simulated sample, with the values that it estimates. The constructor is private.

    Attributes
    ----------
    persons : pandas.DataFrame
        For :class:`~ipcsurv.SurveyDesign`: a row for each person, with ``id``, the design and the covariates.
    waves : pandas.DataFrame
        For :class:`~ipcsurv.DropoutModel`: a row for each person and wave at which that person could be
        lost, with ``id``, ``wave``, the covariates and ``dropout`` (1 if lost).
    spells : pandas.DataFrame
        For :func:`~ipcsurv.split_spells`: the spells seen, with the person's columns, ``order``, ``begin``,
        ``end`` and ``ended`` (0 if censored at the person's last interview).
    interviews : list of int
        The times of the interviews, starting with the one that opens follow-up.
    """

    persons: pd.DataFrame
    waves: pd.DataFrame
    spells: pd.DataFrame
    interviews: list[int]
    _truth: Truth

    @property
    def true_coef(self) -> pd.Series:
        """The coefficients of the model that the generator names, labelled as in a fit's ``coef_``."""
        return pd.Series(self._truth.coef, name="truth").rename_axis("term")

    def true_survival(self, times: Any) -> Floats:
        """Return P(T > t) in the population, at each time."""
        return self._truth.survival(check_points("times", times))

    @property
    def population(self) -> pd.DataFrame | None:
        """The spells of the whole population, with no dropout, or ``None`` if it is not finite."""
        return None if self._truth.population is None else self._truth.population.copy()

    def __repr__(self) -> str:
        return (
            f"Simulated panel: {count(len(self.persons), 'person', 'people')}, "
            f"{count(len(self.interviews) - 1, 'wave')}, {self.waves['dropout'].sum():,} lost, "
            f"{count(len(self.spells), 'spell')} seen\n"
            "Tables: .persons, .waves, .spells, .interviews\n"
            "Truth: .true_coef, .true_survival(times)"
            + ", .population"
            * (self._truth.population is not None)
        )


@dataclass(frozen=True)
class CompleteSpells:
    """Complete spells, sorted by person (a position in the table of persons) and then by time."""

    person: Ints
    order: Ints
    begin: Floats
    end: Floats

    @classmethod
    def single(cls, begin: Floats, duration: Floats) -> "CompleteSpells":
        """One spell for each person."""
        return cls(np.arange(len(begin)), np.ones(len(begin), dtype=np.int64), begin, begin + duration)

    @classmethod
    def alternate(
        cls, n: int, gap: Callable[[Ints], Floats | Ints], duration: Callable[[Ints, int], Floats | Ints]
    ) -> "CompleteSpells":
        """Start everyone in a gap, and alternate gaps with spells until the last yearly interview.

        ``gap(persons)`` and ``duration(persons, order)`` draw one value for each of those people.
        """
        person, now = np.arange(n), np.zeros(n, dtype=np.int64)
        rounds: list[tuple[Any, ...]] = []
        while len(person):
            begin, order = now + gap(person), len(rounds) + 1
            inside = begin < YEARLY_INTERVIEWS[-1]
            person, begin = person[inside], begin[inside]
            now = begin + duration(person, order)
            rounds.append((person, np.full(len(person), order), begin, now))
        columns = [np.concatenate(column) for column in zip(*rounds, strict=True)]
        by_person = np.argsort(columns[0], kind="stable")
        return cls(*(column[by_person] for column in columns))

    def of(self, chosen: Ints) -> "CompleteSpells":
        """Keep the people at the sorted positions ``chosen``, and number them from zero."""
        kept = np.flatnonzero(np.isin(self.person, chosen))
        person = np.searchsorted(chosen, self.person[kept])
        return CompleteSpells(person, self.order[kept], self.begin[kept], self.end[kept])

    def seen_until(self, persons: pd.DataFrame, last_seen: Ints) -> pd.DataFrame:
        """Return the table of spells, censored at each person's last interview."""
        seen = np.flatnonzero(self.begin < last_seen[self.person])
        person, end = self.person[seen], self.end[seen]
        columns = {"order": self.order[seen], "begin": self.begin[seen]}
        columns |= {"end": np.minimum(end, last_seen[person]), "ended": 1 * (end <= last_seen[person])}
        return _rows_of(persons, person, columns)


def observe(
    persons: pd.DataFrame,
    histories: CompleteSpells,
    interviews: Ints,
    lost: Bools,
    truth: Truth,
    changing: Mapping[str, Any] | None = None,
) -> Panel:
    """Follow each person up to their first loss.

    ``lost`` and the ``changing`` covariates are tables of people by the last waves. Everyone answers any
    earlier wave.
    """
    first_wave = len(interviews) - lost.shape[1]
    losses = np.cumsum(lost, axis=1)
    at_risk = np.nonzero(losses - lost == 0)
    columns = {"wave": first_wave + at_risk[1], **{k: v[at_risk] for k, v in (changing or {}).items()}}
    waves = _rows_of(persons, at_risk[0], columns | {"dropout": 1 * lost[at_risk]})
    last_seen = interviews[first_wave - 1 + (losses == 0).sum(axis=1)]
    return Panel(persons, waves, histories.seen_until(persons, last_seen), interviews.tolist(), truth)


def _rows_of(persons: pd.DataFrame, positions: Ints, columns: Mapping[str, Any]) -> pd.DataFrame:
    # The weight stays in the design alone, so that it cannot be applied twice.
    own = {name: values.array.take(positions) for name, values in persons.items() if name != "weight"}
    return pd.DataFrame(own | dict(columns))


def correlated_pair(rng: np.random.Generator, n: int, correlation: float) -> tuple[Floats, Floats]:
    """Draw two standard normal covariates."""
    first, other = rng.standard_normal((2, n))
    return first, correlation * first + np.sqrt(1 - correlation**2) * other


def logistic_losses(rng: np.random.Generator, log_odds_of_staying: Floats, n_waves: int) -> Bools:
    """Draw, for each person and wave, whether they would be lost there."""
    return rng.logistic(size=(len(log_odds_of_staying), n_waves)) > log_odds_of_staying[:, None]

"""How the analysis rows were sampled and weighted: all that an engine may know about a fit's data."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ipcsurv._checks import count
from ipcsurv._types import Floats, Ints
from ipcsurv.dropout import CellWeights
from ipcsurv.exceptions import VarianceError
from ipcsurv.survey import Design


class UnsuitedClusters(VarianceError):
    """A refusal that the engine named ``instead`` would not make, for an estimator that can use it."""

    def __init__(self, message: str, instead: str = "") -> None:
        super().__init__(message)
        self.instead = instead


@dataclass(frozen=True)
class DropoutLink:
    """A fitted dropout process, with each row's person-wave cell and each of its people's place."""

    process: CellWeights
    cells: Ints
    persons: Ints


@dataclass(eq=False, repr=False, kw_only=True)
class Sample:
    """The rows of a fit, as an engine sees them. Samples come from fits; the constructor is private.

    Attributes
    ----------
    weights : numpy.ndarray
        Each row's whole weight, all positive. Sampling weights are scaled to average one.
    persons : numpy.ndarray
        Each row's person, in ``range(n_persons)``. With a design, this is a row of ``design.data``.
        With neither a design nor a dropout model, each row is a person.
    n_persons : int
        The number of people, with those who have no row.
    clusters : numpy.ndarray or None
        Each row's ``cluster()``, numbered from zero.
    freq_weights : numpy.ndarray or None
        How many cases each row stands for.
    design : SurveyDesign, ReplicateDesign or None
        The design given to ``fit``.
    """

    weights: Floats
    persons: Ints
    n_persons: int
    clusters: Ints | None = None
    freq_weights: Floats | None = None
    design: Design | None = None
    _dropout: DropoutLink | None = None
    # The weights as given are ``weights * _scale``. ``_weighted`` says that they are sampling weights.
    _scale: float = 1.0
    _weighted: bool = False
    # Replicates by engine, so that all of a fit's reports rest on the same draws.
    _cache: dict[Any, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Sample({count(len(self.weights), 'row')}, {count(self.n_persons, 'person', 'people')})"

    @property
    def _independent(self) -> bool:
        """Whether the rows are a simple random sample, so that their likelihood is a true one."""
        return not self._weighted and self.design is None and self.clusters is None

    @cached_property
    def _rows_are_persons(self) -> bool:
        return len(self.persons) == self.n_persons and bool((np.diff(self.persons) == 1).all())

    @cached_property
    def _independent_units(self) -> Ints:
        """Each person's sampling unit when there is no design: the cluster, else the person alone."""
        if self.clusters is None:
            return np.arange(self.n_persons)
        units = np.full(self.n_persons, -1)
        units[self.persons] = self.clusters
        split = np.unique(self.persons[units[self.persons] != self.clusters])
        if len(split):
            raise UnsuitedClusters(
                f"The rows of {count(len(split), 'person', 'people')} fall in more than one cluster(), but a "
                "person drops out as a whole. Cluster on the person or a larger unit.",
                "robust",
            )
        rowless = units < 0
        units[rowless] = units.max() + 1 + np.arange(rowless.sum())
        return units

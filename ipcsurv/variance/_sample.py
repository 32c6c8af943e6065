"""How the analysis rows were sampled and weighted: all that an engine may know about a fit's data."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ipcsurv._checks import count
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import VarianceError
from ipcsurv.survey import Design, Replicates
from ipcsurv.variance._refits import Refits


class UnsuitedClusters(VarianceError):
    """A refusal that the engine named ``instead`` would not make, for an estimator that can use it."""

    def __init__(self, message: str, instead: str = "") -> None:
        super().__init__(message)
        self.instead = instead


class DropoutWeights(Protocol):
    """All that an engine knows of dropout weights. A cell is a person in a wave."""

    n_terms: int
    cell_weights: Floats
    #: The design weights of the people, scaled to average one, if the fits use them.
    person_weights: Floats | None
    #: The columns of the numerator model, on which an analysis must condition.
    stabilised_by: tuple[str, ...]

    @property
    def person_influence(self) -> Floats:
        """The derivative of the coefficients in each person's case weight: people by terms."""

    def log_weight_gradient(self, cells: Ints) -> Floats:
        """Return the derivative of these cells' log weights in the coefficients: cells by terms."""

    def adjustment(self, cells: Ints, values: Floats) -> Floats:
        """Return people's influence through the weights, from the influence values of rows in these cells."""

    def is_better_by_wave(self, n_rows: int, n_estimates: int) -> bool:
        """Say whether ``adjustment`` beats the gradient and ``person_influence``, in time or in memory."""

    def refit(self, case_weights: Floats) -> Floats:
        """Fit again under each column of people's case weights. A failed replicate is a row of NaN."""

    def replicate_cell_weights(self, coefficients: Floats) -> Floats:
        """Return the cells' weights under each row of coefficients: cells by replicates."""


@dataclass(frozen=True)
class DropoutLink:
    """A fitted dropout process, with each row's person-wave cell and each of its people's place."""

    process: DropoutWeights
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
    # Each row's id, kept only while fits are being compared person by person.
    _ids: Any = None
    # Replicates by engine, so that all of a fit's reports rest on the same draws.
    _cache: dict[Any, Any] = field(default_factory=dict)
    # The replicates' coefficients, which a sample shares with those that are made from it.
    _refits: Refits = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Sample({count(len(self.weights), 'row')}, {count(self.n_persons, 'person', 'people')})"

    def _rescale(self, scale: float) -> None:
        """Divide a new sample's weights by ``scale``, and remember it."""
        self._scale, self.weights = scale, self.weights / scale

    def _extended(self, rows: Ints, weights: Floats, link: DropoutLink) -> "Sample":
        """Return the sample with some rows again at the end, under other weights but the same draws."""
        drawn = {key: held for key, held in self._cache.items() if isinstance(held, Replicates)}
        twice = np.append(np.arange(len(self.weights)), rows)
        return replace(
            self,
            weights=np.append(self.weights, weights),
            persons=self.persons[twice],
            clusters=None if self.clusters is None else self.clusters[twice],
            _dropout=link,
            _ids=None if self._ids is None else self._ids[twice],
            _cache=drawn,
        )

    @property
    def _cases(self) -> Floats:
        """How many cases each row stands for: its frequency weight, or else one."""
        return np.ones(len(self.weights)) if self.freq_weights is None else self.freq_weights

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

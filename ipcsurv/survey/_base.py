"""What every design has: people, weights, a domain and calibration."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import pandas as pd

from ipcsurv._checks import count
from ipcsurv._pickling import versioned
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.survey._calibration import calibrate, constraints_of, read_distance
from ipcsurv.survey._columns import frozen, snapshot
from ipcsurv.survey._poststrata import poststratify
from ipcsurv.survey._roster import Roster, read_domain
from ipcsurv.survey._units import Units


@versioned
class Design(ABC):
    """The base of :class:`SurveyDesign` and :class:`ReplicateDesign`. A design never changes."""

    _roster: Roster
    _df: int | None = None

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the design's table, one row a person."""
        return snapshot(self._data)

    @property
    def id(self) -> Any:
        """The name of the column that links analysis rows to people, or None."""
        return self._roster.id

    @property
    def weights(self) -> Floats:
        """Each person's sampling weight, after any calibration. A domain does not change them."""
        return frozen(self._roster.weights)

    @property
    def n(self) -> int:
        """The number of people in the design, inside the domain or not."""
        return len(self._data)

    @property
    def df(self) -> int:
        """The degrees of freedom, as R's ``degf``. Only people in the domain with a positive weight count."""
        if self._df is None:
            self._df = self._degrees_of_freedom()
        return self._df

    def subset(self, condition: Any) -> Self:
        """Restrict analyses to a domain. Everyone stays in the design, so standard errors stay right.

        Parameters
        ----------
        condition : str or array of bool
            An R expression in the design's columns, or one truth value a person. People for whom it is
            missing are outside the domain, as in R.

        Returns
        -------
        SurveyDesign or ReplicateDesign
            A new design. A subset of a subset is their intersection.

        Examples
        --------
        >>> from ipcsurv import SurveyDesign
        >>> SurveyDesign({"age": [20, 35, 50, 65]}).subset("age > 30")
        SurveyDesign: independent sample: 4 people, domain of 3 people
          equal weights; 2 degrees of freedom
        """
        return self._with(self._roster.within(read_domain(self._data, condition)))

    def calibrate(self, formula: str, totals: Any, method: str = "linear", bounds: Any = None) -> Self:
        """Adjust the weights so that they reproduce known population totals.

        Parameters
        ----------
        formula : str
            A one-sided R formula, such as ``"~ sex + agegroup"``.
        totals : dict, Series or sequence
            The population total of each column of the formula's model matrix, by R's column name
            (``"(Intercept)"`` is the population size) or in column order. For a domain, its own totals.
        method : {"linear", "raking", "logit"}
            Raking keeps every weight positive. Linear calibration is refused if it does not. ``"logit"``
            needs ``bounds``, and approaches them smoothly where the others stop at them.
        bounds : pair of float, optional
            The least and the greatest factor by which a weight may change, such as ``(0.5, 2)``.

        Returns
        -------
        SurveyDesign or ReplicateDesign
            A new design, whose linearised and replicate variances allow for the calibration.

        Examples
        --------
        >>> from ipcsurv import SurveyDesign
        >>> design = SurveyDesign({"sex": ["F", "F", "M", "M"], "w": [10, 30, 20, 20]}, weights="w")
        >>> design.calibrate("~ sex", {"(Intercept)": 100, "sexM": 40}).weights.round(1)
        array([15., 45., 20., 20.])
        """
        roster, distance = self._roster, read_distance(method, bounds)
        constraints = constraints_of(roster.data, roster.counted, formula, totals)
        adjustment = calibrate(roster.weights, roster.counted, constraints, distance)
        return self._with(roster.adjusted(adjustment))

    def poststratify(self, formula: str, counts: Any) -> Self:
        """Scale the weights in each group so that they add up to its population count.

        Parameters
        ----------
        formula : str
            The columns whose combinations are the groups, such as ``"~ sex"`` or ``"~ sex + region"``.
        counts : dict, Series or DataFrame
            Counts by label (by tuple of labels for several columns), or a table that has the grouping
            columns and ``Freq``. For a domain, its own counts.

        Returns
        -------
        SurveyDesign or ReplicateDesign
            A new design, whose linearised and replicate variances allow for the adjustment.

        Examples
        --------
        >>> from ipcsurv import SurveyDesign
        >>> design = SurveyDesign({"sex": ["F", "F", "M", "M"], "w": [10, 30, 20, 20]}, weights="w")
        >>> design.poststratify("~ sex", {"F": 60, "M": 40}).weights
        array([15., 45., 20., 20.])
        """
        roster = self._roster
        return self._with(
            roster.adjusted(poststratify(roster.data, roster.weights, roster.counted, formula, counts))
        )

    def _with(self, roster: Roster) -> Self:
        """Return this design with another domain or other weights."""
        design = copy.copy(self)
        design._roster, design._df = roster, None
        return design

    @property
    def _data(self) -> pd.DataFrame:
        return self._roster.data

    @property
    def _ids(self) -> pd.Index | None:
        return self._roster.ids

    @property
    def _domain(self) -> Bools | None:
        return self._roster.domain

    @property
    def _weighted(self) -> bool:
        return self._roster.weighted

    def _counted(self) -> Bools:
        return self._roster.counted

    def _residual_maps(self) -> list[tuple[Floats, Floats]]:
        return self._roster.residual_maps()

    def _describe(self) -> str:
        """Describe the design in one line, for summaries."""
        parts = [self._describe_sample(), *(adjustment.label for adjustment in self._roster.adjustments)]
        if self._domain is not None:
            parts.append(f"domain of {count(int(self._domain.sum()), 'person', 'people')}")
        return ", ".join(parts)

    def __repr__(self) -> str:
        weights = self._roster.weights[self._counted()]
        spread = f"weights {weights.min():.4g} to {weights.max():.4g}, sum {weights.sum():,.0f}"
        details = [
            *self._describe_columns(),
            spread if self._weighted else "equal weights",
            f"{count(self.df, 'degree')} of freedom",
        ]
        return f"{type(self).__name__}: {self._describe()}\n  {'; '.join(details)}"

    def _describe_columns(self) -> list[str]:
        return [] if self._roster.id is None else [f"id = {self._roster.id}"]

    @abstractmethod
    def _variance_units(self) -> Ints:
        """Number each person's PSU: the largest set of people whose differences the variance cannot see."""

    @abstractmethod
    def _independent_units(self) -> Units: ...

    @abstractmethod
    def _describe_sample(self) -> str: ...

    @abstractmethod
    def _degrees_of_freedom(self) -> int: ...

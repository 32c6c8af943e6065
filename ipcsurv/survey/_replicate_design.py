"""A survey described by replicate weights."""

from typing import Any, Self, cast

import numpy as np

from ipcsurv._checks import check_option, check_size, count, few
from ipcsurv._limits import MAX_WRITTEN_REPLICATES
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import VarianceWarning
from ipcsurv.survey._base import Design
from ipcsurv.survey._columns import frozen, read_weights
from ipcsurv.survey._replicates import Replicates, StoredMultipliers
from ipcsurv.survey._roster import Roster
from ipcsurv.survey._stages import Stage
from ipcsurv.survey._supplied_replicates import (
    implied_units,
    matrix_rank,
    read_multipliers,
    read_scales,
    read_type,
)
from ipcsurv.survey._units import ReplicatedUnits, Units
from ipcsurv.tables import column_name

_BLOCK_CELLS = 2_000_000
_TYPE_NAMES = {"jk1": "JK1", "jkn": "JKn", "brr": "BRR", "fay": "Fay", "sdr": "successive-difference"}


class ReplicateDesign(Design):
    """A sample that comes with replicate weights, like R's ``svrepdesign``.

    The variance of an estimate is ``scale * sum(rscales * (replicate estimate - centre) ** 2)``.
    To make replicates from strata and PSUs, use :meth:`SurveyDesign.replicate`.

    Parameters
    ----------
    data : DataFrame
        The whole sample, one row a person.
    replicates : list of str, str or array
        The replicate columns, a regular expression that finds them, or an array of people by replicates.
    id : str, optional
        The column that links analysis rows to people.
    weights : str or array, optional
        The full-sample weights. By default they are 1.
    type : {"bootstrap", "jackknife", "jk1", "jkn", "brr", "fay", "sdr", "other"}
        How the replicates were made, which the survey's documentation says. With ``n`` of them, it sets
        ``scale`` as follows.

        - ``"bootstrap"``: ``1 / (n - 1)``.
        - ``"jk1"``, a jackknife without strata: ``(n - 1) / n``.
        - ``"jkn"``, a jackknife within strata: 1, and it needs ``rscales``.
        - ``"jackknife"``: as ``"jkn"`` if ``rscales`` is given or ``combined`` is false, else as ``"jk1"``.
        - ``"brr"``, balanced half-samples: ``1 / n``.
        - ``"fay"``, Fay's half-samples: ``1 / (n * (1 - rho) ** 2)``.
        - ``"sdr"``, successive differences: ``4 / n``.
        - ``"other"``: give ``scale``, ``rscales`` or both.
    combined : bool
        Whether the replicates are whole weights, rather than factors that multiply ``weights``.
    scale : float, optional
        The factor on the whole sum of squares. ``"brr"``, ``"fay"`` and ``"sdr"`` keep their own.
    rscales : float or array, optional
        A factor on each replicate's square. For ``"jkn"`` it is ``(m - 1) / m``, where ``m`` is the number
        of PSUs in the stratum from which that replicate deletes one.
    rho : float, optional
        For ``"fay"``, the share of its weight that a PSU left out of a replicate keeps.
    mse : bool
        Centre on the full-sample estimate, rather than on the mean of the replicates.

    Examples
    --------
    >>> people = {"w": [2, 4, 6], "rep1": [0, 6, 9], "rep2": [3, 0, 9], "rep3": [3, 6, 0]}
    >>> ReplicateDesign(people, weights="w", replicates="^rep", type="jk1", scale=2 / 3)
    ReplicateDesign: 3 JK1 replicates: 3 people
      scale = 0.6667; weights 2 to 6, sum 12; 2 degrees of freedom
    """

    _weights_set: Replicates
    #: The first stage of the design that the replicates were made from, if they were made here.
    _first_stage: Stage | None
    _units: Ints
    _known_units: Units | None = None

    def __init__(
        self,
        data: Any,
        *,
        replicates: Any,
        id: Any = None,
        weights: Any = None,
        type: str = "bootstrap",
        combined: bool = True,
        scale: float | None = None,
        rscales: Any = None,
        rho: float | None = None,
        mse: bool = False,
    ) -> None:
        type = read_type(type)
        check_option("combined", combined, (True, False))
        check_option("mse", mse, (False, True))
        roster = Roster.read(data, id)
        self._roster = roster.with_weights(None if weights is None else read_weights(roster.data, weights))
        reserved = [self.id, column_name(self._data, weights, "weights") if np.isscalar(weights) else None]
        multipliers = read_multipliers(self._data, replicates, self._roster.weights, combined, reserved)
        scale, rscales = read_scales(type, multipliers, combined, scale, rscales, rho)
        source = StoredMultipliers(multipliers)
        self._weights_set = Replicates(
            len(rscales), type, scale, rscales, bool(mse), np.arange(self.n), self.n, source
        )
        self._first_stage, self._units = None, implied_units(multipliers)

    @classmethod
    def _generated(cls, roster: Roster, replicates: Replicates, first_stage: Stage, units: Units) -> Self:
        design = cls.__new__(cls)
        design._roster, design._weights_set, design._first_stage = roster, replicates, first_stage
        design._units, design._known_units = units.codes, units
        return design

    @property
    def n_replicates(self) -> int:
        """The number of replicates."""
        return self._weights_set.n

    @property
    def type(self) -> str:
        """How the replicates were made, in lower case."""
        return self._weights_set.type

    @property
    def scale(self) -> float:
        """The factor on the whole sum of squares."""
        return self._weights_set.scale

    @property
    def rscales(self) -> Floats:
        """The factor on each replicate's square."""
        return frozen(self._weights_set.rscales)

    @property
    def mse(self) -> bool:
        """Whether squares are taken about the full-sample estimate, rather than the replicates' mean."""
        return self._weights_set.mse

    def replicate_weights(self) -> Floats:
        """Return the whole replicate weights, after any calibration.

        Returns
        -------
        ndarray
            People by replicates, of at most 250 million values. A replicate whose calibration fails is a
            column of NaN, and there is a warning.

        Examples
        --------
        >>> design = ReplicateDesign({"w": [5, 7]}, weights="w", replicates=[[2, 0], [0, 2]], combined=False)
        >>> design.replicate_weights()
        array([[10.,  0.],
               [ 0., 14.]])
        """
        remedy = "Fits do not need this table: pass the design itself."
        check_size("The replicate weights", self.n * self.n_replicates, MAX_WRITTEN_REPLICATES, remedy)
        result = np.empty((self.n, self.n_replicates))
        step = max(1, _BLOCK_CELLS // self.n)
        for start in range(0, self.n_replicates, step):
            block = self._weights_set.person_multipliers(start, start + step)
            result[:, start : start + step] = block * self.weights[:, None]
        if (failed := np.flatnonzero(np.isnan(result[0]))).size:
            warn(
                f"Calibration failed in {count(len(failed), 'replicate')} (columns {few(failed)}), whose "
                "weights are NaN. Merge small groups, or calibrate to fewer totals.",
                VarianceWarning,
            )
        return result

    def _with(self, roster: Roster) -> Self:
        design = super()._with(roster)
        design._weights_set = self._weights_set.adjusted_as(roster)
        return design

    def _independent_units(self) -> Units:
        if self._known_units is None:
            self._known_units = ReplicatedUnits(self._units, self._weights_set)
        return self._known_units

    def _variance_units(self) -> Ints:
        return self._units

    def _degrees_of_freedom(self) -> int:
        counted = self._counted()
        if self._first_stage is not None:
            return min(self._first_stage.degrees_of_freedom(counted), self.n_replicates - 1)
        supplied = cast(StoredMultipliers, self._weights_set.source)
        return max(matrix_rank(supplied.values, self._roster.base_weights * counted) - 1, 0)

    def _describe_sample(self) -> str:
        kind = "" if self.type == "other" else f"{_TYPE_NAMES.get(self.type, self.type)} "
        text = f"{self.n_replicates:,} {kind}replicates: {count(self.n, 'person', 'people')}"
        stage = self._first_stage
        if stage is not None and len(stage.stratum_of_unit) < self.n:
            text += f", {count(len(stage.stratum_of_unit), 'PSU')}"
        if stage is not None and len(stage.sizes) > 1:
            text += f" in {len(stage.sizes):,} strata"
        return text + ", centred on the full sample" * self.mse

    def _describe_columns(self) -> list[str]:
        return [*super()._describe_columns(), f"scale = {self.scale:.4g}"]

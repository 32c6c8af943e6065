"""A survey described by its strata, clusters and weights."""

from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, count
from ipcsurv._types import Floats, Ints, Seed
from ipcsurv.exceptions import DesignError
from ipcsurv.numerics import Squares
from ipcsurv.survey._base import Design
from ipcsurv.survey._columns import label_codes, read_weights, stage_columns, weights_from_probs
from ipcsurv.survey._generated_replicates import generate_replicates
from ipcsurv.survey._replicate_design import ReplicateDesign
from ipcsurv.survey._replicates import Replicates
from ipcsurv.survey._roster import Roster
from ipcsurv.survey._stages import (
    LONELY_CHOICES,
    build_stages,
    check_lonely,
    sampled_units,
    square_terms,
    stratum_factors,
)
from ipcsurv.survey._units import StratifiedUnits
from ipcsurv.tables import require_complete


class SurveyDesign(Design):
    """A stratified, clustered, weighted sample, like R's ``svydesign``.

    Name a column as ``"psu"`` or ``"~psu"``, and several stages as ``["school", "pupil"]`` or
    ``"~school + pupil"``.

    Parameters
    ----------
    data : DataFrame
        The whole sample, one row a person, including people who are in no analysis.
    id : str, optional
        The column that links analysis rows to people. R's ``id`` is ``psu`` here.
    weights : str or array, optional
        Sampling weights, which may be zero. By default they follow from ``probs`` or ``fpc``, or are 1.
    probs : str, list or array, optional
        Selection probabilities, overall or by stage, in place of ``weights``.
    strata : str, list or array, optional
        Strata of the first stage, or of each stage.
    psu : str, list or array, optional
        The primary sampling units (PSUs): the clusters, such as areas or schools, that were drawn first. A
        list adds the units of later stages. Labels may repeat from one stratum to the next. By default each
        person is a PSU.
    fpc : str, list or array, optional
        The finite population correction, which shrinks the variance when much of a stratum was sampled.
        For each stage, give the number of units in the stratum's population, or the share that was sampled.
        Without it, PSUs count as drawn with replacement and later stages play no part.
    lonely_psu : {"fail", "certainty", "remove", "adjust", "average"}
        What to do about a stratum that has only one PSU, and so no variation between PSUs to measure.

        - ``"fail"`` raises an error that names the strata.
        - ``"certainty"`` is for a PSU that was certain to be chosen. Its stratum adds nothing to the
          variance at this stage. ``"remove"`` does the same, and is there because R has it.
        - ``"adjust"`` measures the PSU's total from zero, in place of a stratum mean. This errs towards
          larger standard errors, and is the usual choice when in doubt.
        - ``"average"`` gives the stratum the mean variance of the other strata.

    Examples
    --------
    >>> people = {"region": [1, 1, 1, 2, 2, 2], "psu": [1, 1, 2, 1, 2, 3], "w": [10, 10, 20, 30, 30, 40]}
    >>> SurveyDesign(people, weights="w", strata="region", psu="psu")
    SurveyDesign: stratified cluster sample: 6 people, 5 PSUs in 2 strata
      strata = region; psu = psu; weights 10 to 40, sum 140; 3 degrees of freedom
    """

    def __init__(
        self,
        data: Any,
        *,
        id: Any = None,
        weights: Any = None,
        probs: Any = None,
        strata: Any = None,
        psu: Any = None,
        fpc: Any = None,
        lonely_psu: str = "fail",
    ) -> None:
        check_option("lonely_psu", lonely_psu, LONELY_CHOICES)
        if weights is not None and probs is not None:
            raise DesignError("Give weights or probs, not both: a weight is one over a probability.")
        self._roster = Roster.read(data, id)
        specs = {"strata": strata, "psu": psu, "fpc": fpc}
        columns = {role: stage_columns(self._data, spec, role) for role, spec in specs.items()}
        for role in ("strata", "psu"):
            for values in columns[role][1:]:
                require_complete(values, role)
        self._columns = {role: [str(values.name) for values in found] for role, found in columns.items()}
        self._lonely_psu = lonely_psu
        self._stages = build_stages(self.n, columns["strata"], columns["psu"], columns["fpc"])
        check_lonely(self._stages, lonely_psu, columns["strata"], columns["psu"])
        self._roster = self._roster.with_weights(self._read_weights(weights, probs))

    def _read_weights(self, weights: Any, probs: Any) -> Floats | None:
        if weights is not None:
            return read_weights(self._data, weights)
        if stages := stage_columns(self._data, probs, "probs"):
            return weights_from_probs(stages)
        if not self._columns["fpc"]:
            return None
        chances = np.prod([stage.fractions[stage.strata] for stage in self._stages], axis=0)
        if not chances.all():
            raise DesignError(
                "The weights cannot follow from fpc where it has an infinite population or a sampling "
                "fraction of zero. Give weights or probs as well."
            )
        return 1 / chances

    @property
    def n_strata(self) -> int:
        """The number of first-stage strata in the whole sample."""
        return len(self._stages[0].sizes)

    @property
    def n_psu(self) -> int:
        """The number of PSUs in the whole sample."""
        return len(self._stages[0].stratum_of_unit)

    def replicate(
        self,
        type: str = "bootstrap",
        n: int = 500,
        random_state: Seed = None,
        mse: bool = False,
        rho: float | None = None,
    ) -> ReplicateDesign:
        """Make replicate weights from the strata and PSUs, like R's ``as.svrepdesign``.

        Parameters
        ----------
        type : {"bootstrap", "jackknife", "brr", "fay"}
            The Rao-Wu-Yue bootstrap, the delete-one-PSU jackknife, balanced half-samples, or Fay's
            variant of them. The last two need two PSUs in each stratum. With ``fpc`` at several stages,
            the bootstrap resamples them all and the others only the first.
        n : int
            The number of bootstrap replicates. The design fixes the number for the other types.
        random_state : int or numpy.random.Generator, optional
            The bootstrap's seed.
        mse : bool
            Centre the replicates on the full-sample estimate, rather than on their mean.
        rho : float, optional
            For ``"fay"``, the share of its weight that the PSU left out keeps. The default is 0.3.

        Returns
        -------
        ReplicateDesign
            It keeps the domain, and redoes any calibration in each replicate.

        Examples
        --------
        >>> design = SurveyDesign({"psu": [1, 2, 3], "w": [2, 4, 6]}, weights="w", psu="psu")
        >>> design.replicate("jackknife").replicate_weights()
        array([[0., 3., 3.],
               [6., 0., 6.],
               [9., 9., 0.]])
        """
        return self._replicated(self._replicates(type, n, random_state, mse, rho))

    def _replicated(self, replicates: Replicates) -> ReplicateDesign:
        units = self._independent_units()
        return ReplicateDesign._generated(self._roster, replicates, self._stages[0], units)

    @property
    def _psu_codes(self) -> Ints:
        return self._stages[0].units

    def _variance_units(self) -> Ints:
        return sampled_units(self._stages, [np.ones(len(stage.sizes)) for stage in self._stages]).codes

    def _independent_units(self) -> StratifiedUnits:
        return sampled_units(self._stages, self._stratum_factors())

    def _sampled_share(self) -> Floats:
        """Return each person's chance of selection according to ``fpc``, which is zero without one."""
        return np.prod([stage.fractions[stage.strata] for stage in self._stages], axis=0)

    def _square_terms(self) -> list[Squares]:
        """Return terms that add up to the variance of a total. The first is over the first-stage PSUs."""
        return square_terms(self._stages, self._stratum_factors())

    def _stratum_factors(self) -> list[Floats]:
        return stratum_factors(self._stages, self._lonely_psu, self._roster.support)

    def _replicates(
        self,
        type: str = "bootstrap",
        n: int = 500,
        random_state: Seed = None,
        mse: bool = False,
        rho: float | None = None,
    ) -> Replicates:
        first = self._stages[0]
        factors = self._stratum_factors()
        # When people are the PSUs their codes follow the rows, but shuffling leaves the order of ids alone.
        by_id = None
        if self._ids is not None and not self._columns["psu"]:
            by_id = label_codes(pd.Series(self._ids, name=self.id), "id")[0]
        replicates = generate_replicates(
            first.units,
            first.stratum_of_unit,
            type,
            n,
            random_state,
            mse,
            rho=rho,
            factors=factors[0],
            psu_rank=by_id,
            later=list(zip(self._stages[1:], factors[1:], strict=False)),
        )
        return replicates.adjusted_as(self._roster)

    def _degrees_of_freedom(self) -> int:
        return self._stages[0].degrees_of_freedom(self._counted())

    def _describe_sample(self) -> str:
        depth, stratified = len(self._columns["psu"]), self.n_strata > 1
        kind = ["stratified"] * stratified + [f"{depth}-stage"] * (depth > 1) + ["cluster"] * (depth > 0)
        text = f"{' '.join(kind) or 'independent'} sample: {count(self.n, 'person', 'people')}"
        if depth:
            text += f", {count(self.n_psu, 'PSU')}"
        if stratified:
            text += f" in {count(self.n_strata, 'stratum', 'strata')}"
        if self._columns["fpc"]:
            text += ", without replacement"
        if any(stage.lonely.any() for stage in self._stages) and self._lonely_psu != "fail":
            text += f", lonely_psu={self._lonely_psu!r}"
        return text

    def _describe_columns(self) -> list[str]:
        named = [f"{role} = {' + '.join(names)}" for role, names in self._columns.items() if names]
        return super()._describe_columns() + named

"""``svydesign``, ``svrepdesign``, ``as.svrepdesign`` and ``twophase``."""

from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_count, check_points, count, few
from ipcsurv._types import Floats, Seed
from ipcsurv._warn import warn
from ipcsurv.exceptions import DesignError, InputError, VarianceWarning
from ipcsurv.r import _expressions
from ipcsurv.r._arguments import STORAGE, check_flags, choose, r_function
from ipcsurv.r._cases import read_table
from ipcsurv.survey import ReplicateDesign, SurveyDesign, TwoPhaseDesign, stage_columns
from ipcsurv.tables import as_floats, as_frame

_DATABASE = dict.fromkeys(("dbtype", "dbname"), "Read the table into a data frame first.")
_PPS = "Without it and fpc, the variance is that of sampling with replacement."
_SUPPLIED = ("BRR", "Fay", "JK1", "JKn", "bootstrap", "ACS", "successive-difference", "JK2", "other")
_GENERATED = {
    **dict.fromkeys(("auto", "JK1", "JKn"), "jackknife"),
    **dict.fromkeys(("bootstrap", "subbootstrap", "mrbbootstrap"), "bootstrap"),
    "BRR": "brr",
    "Fay": "fay",
}


@r_function(**_DATABASE, pps=_PPS, variance=_PPS)
def svydesign(
    ids: Any,
    probs: Any = None,
    strata: Any = None,
    variables: Any = None,
    fpc: Any = None,
    data: Any = None,
    nest: bool = False,
    check_strata: bool | None = None,
    weights: Any = None,
    pps: bool = False,
    *,
    lonely_psu: str = "fail",
) -> SurveyDesign:
    """Describe a survey by its clusters, strata and weights.

    Parameters
    ----------
    ids : str or array
        The sampling units of each stage, as in ``"~school + pupil"``, or ``"~1"`` for no clusters.
    probs, strata, fpc, weights : str or array, optional
        One-sided formulas or values, with the meanings that they have in :class:`~ipcsurv.SurveyDesign`.
    data : DataFrame
        The whole sample.
    nest : bool
        PSUs in different strata are different, whatever their labels.
    check_strata : bool, optional
        Without ``nest``, refuse a label that is in several strata. That is the default.
    variables : str or DataFrame, optional
        What the analyses may use: a formula in the columns of ``data``, or a table with the same rows.
    pps : bool
        It must be false.
    lonely_psu : {"fail", "certainty", "remove", "adjust", "average"}
        R's ``options(survey.lonely.psu)``.

    Examples
    --------
    >>> people = {"region": [1, 1, 1, 2, 2, 2], "psu": [1, 1, 2, 1, 2, 3], "w": [10, 10, 20, 30, 30, 40]}
    >>> svydesign(ids="~psu", strata="~region", weights="~w", data=people, nest=True).df
    3
    """
    check_strata = not nest if check_strata is None else check_strata
    check_flags(nest=nest, check_strata=check_strata)
    table = read_table(variables if data is None and not isinstance(variables, str) else data)
    psus, layers = _stages(ids, table, "ids"), _stages(strata, table, "strata")
    if check_strata and not nest and psus and layers:
        _require_nesting(psus[0], layers[0])
    return SurveyDesign(
        table if variables is None else _analysed(variables, table),
        weights=_weights(weights, table, by_name=variables is None),
        probs=None if probs is None else _stages(probs, table, "probs") or np.ones(len(table)),
        strata=layers or None,
        psu=psus or None,
        fpc=_stages(fpc, table, "fpc") or None,
        lonely_psu=lonely_psu,
    )


@r_function(**_DATABASE)
def svrepdesign(
    variables: Any = None,
    repweights: Any = None,
    weights: Any = None,
    data: Any = None,
    type: str = "BRR",
    combined_weights: bool = True,
    rho: float | None = None,
    bootstrap_average: int | None = None,
    scale: float | None = None,
    rscales: Any = None,
    fpc: Any = None,
    fpctype: str | None = None,
    mse: bool = False,
) -> ReplicateDesign:
    """Describe a survey by its replicate weights.

    Parameters
    ----------
    variables, data
        As in :func:`svydesign`. With ``variables``, the weights' columns stay in the design's table.
    repweights : str, DataFrame or array
        A formula, a regular expression that finds the columns, or people by replicates.
    weights : str or array, optional
        The full-sample weights.
    type : {"BRR", "Fay", "JK1", "JKn", "bootstrap", "ACS", "successive-difference", "JK2", "other"}
        How the replicates were made.
    combined_weights, rho, scale, rscales, mse
        As in :class:`~ipcsurv.ReplicateDesign`, where the first is ``combined``.
    bootstrap_average : int, optional
        The number of bootstrap samples that each replicate is the mean of.
    fpc : array, optional
        For ``"JK1"``, ``"JKn"`` and ``"other"``, a finite population correction for each replicate.
    fpctype : {"fraction", "correction"}
        Whether ``fpc`` is the sampling fraction, or one less that.

    Examples
    --------
    >>> people = {"w": [2, 4], "rep1": [4, 0], "rep2": [0, 8]}
    >>> svrepdesign(data=people, weights="~w", repweights="rep[0-9]").scale
    0.5
    """
    table = read_table(variables if data is None and not isinstance(variables, str) else data)
    type = choose("type", type, _SUPPLIED)
    if repweights is None:
        raise DesignError(
            "svrepdesign() needs repweights: the replicate columns, or a pattern that finds them."
        )
    if isinstance(repweights, str) and repweights.lstrip().startswith("~"):
        repweights = pd.DataFrame(
            {values.name: values.array for values in _stages(repweights, table, "repweights")}, table.index
        )
    check_flags(combined_weights=combined_weights)
    if type == "JK2":
        if scale is not None or rscales is not None:
            warn("type='JK2' fixes scale and rscales at 1. Use type='other' to set them.", VarianceWarning)
        scale, rscales = 1, 1
    options = {"replicates": repweights, "weights": _weights(weights, table), "combined": combined_weights}
    options |= {"type": "other" if type == "JK2" else type, "rho": rho, "mse": mse}
    if variables is not None and data is not None:
        analysed = _analysed(variables, table)
        named = [options["weights"]] if isinstance(options["weights"], str) else []
        named += table.filter(regex=repweights).columns.tolist() if isinstance(repweights, str) else []
        named += (
            [name for name in repweights if isinstance(name, str)] if isinstance(repweights, list) else []
        )
        table = analysed.assign(**{name: table[name] for name in named})
    design = ReplicateDesign(table, scale=scale, rscales=rscales, **options)
    if bootstrap_average is None and fpc is None and fpctype is None:
        return design
    # Both corrections multiply scales whose defaults depend on the replicates.
    scale = design.scale * _averaging(bootstrap_average, type, scale)
    rscales = design.rscales * _corrections(fpc, fpctype, type, design.n_replicates)
    return ReplicateDesign(table, scale=scale, rscales=rscales, **options)


@r_function(
    **dict.fromkeys(("fpc", "fpctype"), "Give fpc to svydesign()."),
    **dict.fromkeys(("match", "small", "large"), "Half-samples need two PSUs in each stratum."),
    compress=STORAGE,
    hadamard_matrix="Make such replicates yourself, and give them to svrepdesign().",
    multicore="Making replicates needs only one core.",
)
def as_svrepdesign(
    design: SurveyDesign,
    type: str = "auto",
    fay_rho: float = 0,
    fpc: None = None,
    fpctype: None = None,
    *,
    replicates: int | None = None,
    compress: bool = True,
    mse: bool = False,
    random_state: Seed = None,
) -> ReplicateDesign:
    """Make replicate weights from a design's strata and clusters.

    Parameters
    ----------
    design : SurveyDesign
        From :func:`svydesign`.
    type : {"auto", "JK1", "JKn", "BRR", "Fay", "bootstrap", "subbootstrap", "mrbbootstrap"}
        ``"auto"`` is the jackknife. All three bootstraps are that of Rao, Wu and Yue.
    fay_rho : float
        For ``"Fay"``, the share of its weight that the PSU left out keeps.
    fpc, fpctype, compress
        They must keep their defaults.
    replicates : int, optional
        The number of bootstrap replicates, by default 50.
    mse : bool
        Centre on the full-sample estimate, rather than on the mean of the replicates.
    random_state : int, optional
        The bootstrap's seed, in place of R's ``set.seed``.

    Examples
    --------
    >>> as_svrepdesign(svydesign("~psu", weights="~w", data={"psu": [1, 2, 3], "w": [2, 4, 6]})).n_replicates
    3
    """
    if not isinstance(design, SurveyDesign):
        raise InputError(f"design must come from svydesign(), not {design.__class__.__name__}.")
    type = choose("type", type, _GENERATED)
    if type == ("JK1" if design.n_strata > 1 else "JKn"):
        raise DesignError(
            f"type={type!r} does not suit a design with {count(design.n_strata, 'stratum', 'strata')}: 'JKn' "
            "is for several and 'JK1' for one. Use type='auto'."
        )
    kind = _GENERATED[type]
    if fay_rho != 0 and kind != "fay":
        raise InputError(f"fay_rho applies only to type='Fay', not to type={type!r}.")
    if replicates is not None and kind != "bootstrap":
        raise InputError(f"replicates applies only to the bootstrap. The design fixes it for type={type!r}.")
    n = 50 if replicates is None else check_count("replicates", replicates, low=2)
    return design.replicate(kind, n, random_state, mse, rho=fay_rho if kind == "fay" else None)


@r_function()
def twophase(
    id: Any,
    strata: Any = None,
    probs: Any = None,
    weights: Any = None,
    fpc: Any = None,
    subset: Any = None,
    data: Any = None,
    method: str = "full",
) -> TwoPhaseDesign:
    """Describe a sample drawn in two phases, such as a case-cohort study.

    Parameters
    ----------
    id, strata, probs, weights, fpc : pair
        A one-sided formula or ``None`` for each phase. The second phase's ``fpc`` must be ``None``: its
        population is the first phase.
    subset : str or array of bool
        Who is in the second phase, as in ``"~I(in.subcohort | rel)"``.
    data : DataFrame
        The whole first phase.
    method : {"full"}
        R's ``"approx"`` and ``"simple"`` save memory at the cost of exactness, which is not needed here.

    Examples
    --------
    >>> cohort = {"case": [1, 1, 0, 0, 0, 0], "drawn": [0, 1, 1, 0, 0, 1]}
    >>> twophase(["~1", "~1"], [None, "~case"], subset="~I(case | drawn)", data=cohort).weights
    array([1., 1., 2., 0., 0., 2.])
    """
    if choose("method", method, ("full", "approx", "simple")) != "full":
        warn(f"method={method!r} is R's approximation. The exact variance of method='full' is used instead.")
    if subset is None:
        raise DesignError("twophase() needs subset, which says who is in the second phase.")
    table = read_table(data)
    given = {"id": id, "strata": strata, "probs": probs, "weights": weights, "fpc": fpc}
    first, second = ({name: _phase(spec, name, k) for name, spec in given.items()} for k in (0, 1))
    if second["fpc"] is not None:
        raise DesignError("The second phase's population is counted from the first. Make its fpc None.")
    if second["probs"] is not None and second["weights"] is not None:
        raise DesignError("Give weights or probs, not both: a weight is one over a probability.")
    chances: Any = _stages(second["probs"], table, "probs") or None
    if second["weights"] is not None:
        chances = 1 / np.prod(
            [as_floats(w, "weights") for w in _stages(second["weights"], table, "weights")], 0
        )
    # A column that numbers the people makes no clusters.
    units = [_stages(phase["id"], table, "id") for phase in (first, second)]
    units = [[] if len(found) == 1 and found[0].is_unique else found for found in units]
    design = svydesign(
        units[0] or "~1", first["probs"], first["strata"], None, first["fpc"], table, weights=first["weights"]
    )
    return TwoPhaseDesign(
        design,
        subset=_members(subset, table),
        strata=_stages(second["strata"], table, "strata") or None,
        psu=units[1] or None,
        probs=chances,
    )


def _members(subset: Any, table: pd.DataFrame) -> Any:
    """Return who is in the second phase, which R also takes as zeros and ones."""
    values = _expressions.per_row(subset, table, "subset")
    if values.dtype.kind in "iuf" and values.isin([0, 1]).all():
        return values.to_numpy(dtype=bool)
    return subset.lstrip("~ ") if isinstance(subset, str) else subset


def _analysed(variables: Any, table: pd.DataFrame) -> pd.DataFrame:
    if isinstance(variables, str):
        columns = _expressions.variables(variables, table)
        return pd.DataFrame({values.name: values.array for values in columns}, table.index)
    analysed = as_frame(variables, "variables")
    if len(analysed) != len(table):
        raise DesignError(f"variables has {count(len(analysed), 'row')}, but data has {len(table):,}.")
    if not isinstance(analysed.index, pd.RangeIndex) and not analysed.index.equals(table.index):
        raise DesignError("variables has another index than data. Put their rows in the same order.")
    return analysed.set_axis(table.index)


def _phase(spec: Any, role: str, k: int) -> Any:
    if spec is None:
        return None
    if not isinstance(spec, list | tuple) or len(spec) != 2:
        raise DesignError(f"{role} must be a list with an entry for each phase, such as [None, '~x'].")
    return spec[k]


def _stages(spec: Any, table: pd.DataFrame, role: str) -> list[pd.Series]:
    return stage_columns(table, _expressions.variables(spec, table), role) if spec is not None else []


def _weights(spec: Any, table: pd.DataFrame, by_name: bool = True) -> Any:
    """Return the product of the stages' weights. A lone column goes by name, so no pattern takes it."""
    if spec is None:
        return None
    stages = _stages(spec, table, "weights")
    if len(stages) == 1:
        return (
            stages[0].name
            if by_name and isinstance(spec, str) and stages[0].name in table.columns
            else stages[0]
        )
    return np.prod([np.ones(len(table)), *(as_floats(values, "weights") for values in stages)], axis=0)


def _require_nesting(psus: pd.Series, strata: pd.Series) -> None:
    (units, labels), layers = pd.factorize(psus), pd.factorize(strata)[0]
    known = (units >= 0) & (layers >= 0)
    units, layers, home = units[known], layers[known], np.zeros(len(labels), dtype=np.intp)
    home[units] = layers
    if len(shared := np.unique(units[home[units] != layers])):
        raise DesignError(
            f"{psus.name!r} has {count(len(shared), 'label')} in more than one stratum of {strata.name!r}: "
            f"{few(labels[shared])}. If each stratum numbers its own PSUs, pass nest=True."
        )


def _averaging(average: int | None, type: str, scale: float | None) -> int:
    if average is None:
        return 1
    if type != "bootstrap" or scale is not None:
        raise DesignError(
            "bootstrap_average sets the scale of type='bootstrap'. It takes no other type or scale."
        )
    return check_count("bootstrap_average", average)


def _corrections(fpc: Any, fpctype: str | None, type: str, n: int) -> Floats:
    if fpc is None and fpctype is None:
        return np.ones(n)
    if type not in ("JK1", "JKn", "other"):
        raise DesignError(f"fpc applies only to the types 'JK1', 'JKn' and 'other', not to {type!r}.")
    kind, values = choose("fpctype", fpctype, ("fraction", "correction")), check_points("fpc", fpc)
    if len(values) != n or not ((values >= 0) & (values <= 1)).all():
        raise DesignError(
            f"fpc must hold a number from 0 to 1 for each of the {n:,} replicates: {few(values)}."
        )
    return 1 - values if kind == "fraction" else values

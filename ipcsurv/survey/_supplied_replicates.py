"""Replicate weights that come with the data: reading them, and the scales that each type implies."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, check_number, check_option, check_points, check_size, count, few, suggest
from ipcsurv._limits import MAX_SUPPLIED_REPLICATES
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import DesignError, VarianceWarning
from ipcsurv.numerics import weighted_cross
from ipcsurv.survey._columns import TABLE
from ipcsurv.survey._generated_replicates import check_rho
from ipcsurv.tables import as_floats, as_frame, column

SUPPLIED_TYPES = ("bootstrap", "jackknife", "jk1", "jkn", "brr", "fay", "sdr", "other")

_COPIED_ROWS = 128
_HASH_BASE = np.uint64(0x9E3779B97F4A7C15)
_R_SPELLINGS = {"successive-difference": "sdr", "acs": "sdr"}


def read_type(type: Any) -> str:
    """Return the type in lower case. R's spellings, such as ``"JKn"``, are accepted."""
    if isinstance(type, str):
        type = _R_SPELLINGS.get(type.lower(), type.lower())
    check_option("type", type, SUPPLIED_TYPES)
    return type


def read_multipliers(
    frame: pd.DataFrame, spec: Any, weights: Floats, combined: bool, reserved: list[Any]
) -> Floats:
    """Return replicate weight over design weight, as people by replicates."""
    names, multipliers = _read_values(frame, spec, reserved)
    positive, negative = weights > 0, []
    constant = np.zeros(len(names), dtype=bool)
    unweighted = np.flatnonzero(~positive)
    for j, (name, values) in enumerate(zip(names, multipliers.T, strict=True)):
        low, high = values.min(), values.max()
        constant[j] = low == high
        if not (np.isfinite(low) and np.isfinite(high)):
            raise DesignError(
                f"Replicate {name!r} is missing or infinite in {at_rows(~np.isfinite(values))}. "
                "Correct these values; a person who is left out of a replicate has weight zero."
            )
        if combined and len(stray := unweighted[values[unweighted] != 0]):
            raise DesignError(
                f"Replicate {name!r} is not zero in {at_rows(stray)} where the sampling weight is "
                "zero. Check that it is a replicate of these weights, and not a flag that the pattern "
                "caught; or pass combined=False if the replicates multiply the weights."
            )
        if low < 0:
            negative.append(name)
        if combined:
            np.divide(values, weights, out=values, where=positive)
            values[unweighted] = 1.0
    if negative:
        warn(
            f"There are negative weights in {count(len(negative), 'replicate')} ({few(negative)}). They are "
            "used as given. A fit may fail in those replicates, and Turnbull's estimate and the densities "
            "leave them out. Check for missing-value codes."
        )
    flat = constant & (combined and np.ptp(weights[positive]) > 0)
    _check_strangers(names, multipliers, flat, by_pattern=isinstance(spec, str))
    _check_level(multipliers, weights, combined)
    return multipliers


def _read_values(frame: pd.DataFrame, spec: Any, reserved: list[Any]) -> tuple[Sequence[Any], Floats]:
    """Return the replicates' names, and a copy of their values in which each column is contiguous."""
    if isinstance(spec, np.ndarray) and spec.dtype == float and spec.shape[:-1] == (len(frame),):
        values = _empty(*spec.shape)
        # Copying a column at a time would stride through the whole array for each.
        for first in range(0, len(spec), _COPIED_ROWS):
            values[first : first + _COPIED_ROWS] = spec[first : first + _COPIED_ROWS]
        return range(spec.shape[1]), values
    columns = _replicate_columns(frame, spec, reserved)
    values = _empty(len(frame), len(columns))
    for target, series in zip(values.T, columns, strict=True):
        target[:] = as_floats(series, "A replicate weight")
    return [series.name for series in columns], values


def _empty(people: int, n: int) -> Floats:
    if n < 2:
        raise DesignError(f"replicates gives {count(n, 'column')}, but a variance needs at least 2.")
    check_size("The replicate weights", people * n, MAX_SUPPLIED_REPLICATES, "Use fewer replicates.")
    return np.empty((people, n), order="F")


def _replicate_columns(frame: pd.DataFrame, spec: Any, reserved: list[Any]) -> list[pd.Series]:
    if isinstance(spec, str):
        names = _matching(frame, spec)
    elif isinstance(spec, list | tuple | pd.Index | np.ndarray) and all(map(pd.api.types.is_scalar, spec)):
        names = list(spec)
    else:
        return _table_columns(frame, spec)
    columns = [column(frame, name, "replicates", TABLE) for name in names]
    labels = pd.Index([values.name for values in columns])
    if not labels.is_unique:
        raise DesignError(
            f"replicates lists {few(labels[labels.duplicated()])} twice. List each column once."
        )
    if taken := [name for name in labels if name in reserved]:
        raise DesignError(
            f"replicates includes {few(taken)}, which is the design's weight or id. List only the replicate "
            r"columns, or use a stricter pattern such as '^wt\d+$'."
        )
    return columns


def _table_columns(frame: pd.DataFrame, spec: Any) -> list[pd.Series]:
    array = isinstance(spec, list | tuple | np.ndarray)
    shape: tuple[int, ...] = getattr(spec, "shape", ())
    if len(shape) <= 2:
        table = pd.DataFrame(spec, copy=False) if array else as_frame(spec, "replicates")
        shape = table.shape
    if len(shape) != 2 or shape[0] != len(frame):
        raise DesignError(
            f"replicates has shape {shape}, but needs one row for each of the "
            f"{count(len(frame), 'person', 'people')} and one column for each replicate."
        )
    # Only a pandas table has row labels, which column() holds against the design's.
    table = table if isinstance(spec, pd.DataFrame) else table.set_axis(frame.index)
    return [column(frame, values, "replicates", TABLE) for _, values in table.items()]


def _matching(frame: pd.DataFrame, pattern: str) -> list[Any]:
    try:
        compiled = re.compile(pattern)
    except re.error as error:
        raise DesignError(f"replicates={pattern!r} is not a regular expression: {error}.") from None
    names = [name for name in frame.columns if compiled.search(str(name))]
    if not names:
        raise DesignError(
            f"replicates={pattern!r} matches no column of {TABLE}.{suggest(pattern, frame.columns)}"
        )
    return names


def _check_strangers(names: Sequence[Any], multipliers: Floats, flat: np.ndarray, by_pattern: bool) -> None:
    """Warn of the few columns that are unlike the rest, such as a flag or the full-sample weight."""
    # Whatever the method, those whom a replicate keeps have multipliers of about one to three.
    kept = np.array([np.count_nonzero(values != 0) for values in multipliers.T])
    levels = np.abs(multipliers.sum(axis=0))[kept > 0] / kept[kept > 0]
    distant = kept == 0
    if len(levels):
        distant[kept > 0] = (levels > 8 * np.median(levels)) | (8 * levels < np.median(levels))
    numbers = [re.findall(r"\d+", str(name)) for name in names]
    reasons = {
        "it is the same for everyone, though the weights vary": flat,
        "it is on another scale": distant,
        "its name has no number": np.array([by_pattern and not found for found in numbers]),
        "it is numbered zero and equals the full-sample weight": np.array(
            [
                by_pattern and bool(found) and not int(found[-1]) and np.allclose(values, 1)
                for found, values in zip(numbers, multipliers.T, strict=True)
            ]
        ),
    }
    for reason, odd in reasons.items():
        if 0 < odd.sum() < len(names) / 2:
            warn(
                f"Among the replicates, {few(np.array(names, dtype=object)[odd])} is unlike the rest: "
                f"{reason}. If it is a flag or another weight, the standard errors are wrong. List the "
                r"replicate columns by name, or use a stricter pattern such as '^repwt[1-9]\d*$'."
            )
            return


def implied_units(multipliers: Floats) -> Ints:
    """Put in one unit the people whom every replicate drops and raises together, as it would a PSU's.

    Agencies adjust each replicate, so a PSU's multipliers are only roughly equal.
    """
    keys = np.zeros(len(multipliers), dtype=np.uint64)
    for values in multipliers.T:
        keys *= _HASH_BASE
        keys += (values < 0.6).view(np.uint8) + 2 * (values > 1.6).view(np.uint8)
    units, labels = pd.factorize(keys)
    # Nothing can be told of those who are never moved far.
    return pd.factorize(np.where(keys == 0, len(labels) + np.arange(len(keys)), units))[0]


def _check_level(multipliers: Floats, weights: Floats, combined: bool) -> None:
    """Warn unless the replicates estimate about the same population size as the full sample."""
    ratio = float((weights @ multipliers).mean() / weights.sum())
    if 0.55 < ratio < 1.8:
        return
    if not combined:
        remedy = "If they already include the sampling weights, pass combined=True."
    elif ratio > 1:
        remedy = "Check that weights= names the matching full-sample weight."
    else:
        remedy = "If they are factors that multiply the sampling weights, pass combined=False."
    warn(
        f"The replicates do not look like {'combined weights' if combined else 'multipliers'}: on average "
        f"they give {ratio:.3g} times the full sample's total weight. {remedy}"
    )


def read_scales(
    type: str, multipliers: Floats, combined: bool, scale: Any, rscales: Any, rho: Any
) -> tuple[float, Floats]:
    """Return the overall scale and each replicate's, with the defaults of R's ``svrepdesign``."""
    n = multipliers.shape[1]
    if rho is None and type == "fay":
        raise DesignError("type='fay' needs rho, the Fay coefficient in the survey's documentation.")
    if rho is not None and type != "fay":
        raise DesignError(f"rho applies only to type='fay', not to type={type!r}.")
    if scale is not None:
        scale = check_number("scale", scale)
    if rscales is not None:
        rscales = _read_rscales(rscales, n)
    if type in ("brr", "fay", "sdr"):
        fixed = 4 / n if type == "sdr" else 1 / (n * (1 - check_rho(0 if rho is None else rho)) ** 2)
        if scale is not None and not np.isclose(scale, fixed, rtol=1e-9, atol=0):
            _ignored("scale", type)
        if type == "sdr" and rscales is not None and (rscales != 1).any():
            _ignored("rscales", type)
            rscales = None
        scale = fixed
    elif type == "bootstrap":
        scale = scale or 1 / (n - 1)
    elif type == "other":
        if scale is None and rscales is None:
            warn("type='other' was given neither scale nor rscales, so both are 1.", VarianceWarning)
    elif type == "jkn" or (type == "jackknife" and rscales is not None):
        if rscales is None:
            if combined:
                raise DesignError(
                    "type='jkn' needs rscales: for each replicate, (n - 1) / n, where n is the number of "
                    "PSUs in the stratum that it deletes from."
                )
            rscales = _inferred(multipliers, "rscales")
    elif scale is None:
        if type == "jackknife" and not combined:
            return 1.0, _inferred(multipliers, "rscales")
        scale = _unstratified_scale(multipliers, combined)
    return scale or 1.0, np.ones(n) if rscales is None else rscales


def _read_rscales(rscales: Any, n: int) -> Floats:
    values = check_points("rscales", rscales)
    if len(values) not in (1, n) or not np.isfinite(values).all() or values.min() < 0 or not values.any():
        raise DesignError(
            f"rscales must be one number, or one for each of the {n:,} replicates: finite, not negative and "
            f"not all zero. It has {count(len(values), 'value')} ({few(values)})."
        )
    return np.broadcast_to(values, n).copy()


def _ignored(option: str, type: str) -> None:
    warn(f"type={type!r} fixes {option}, so yours is ignored. Use type='other' to set it.", VarianceWarning)


def _inferred(multipliers: Floats, option: str) -> Floats:
    """Read (n - 1) / n off each replicate, whose other PSUs in the stratum are inflated by its inverse."""
    largest = multipliers.max(axis=0)
    if largest.min() < 1:
        raise DesignError(f"The replicates do not look like jackknife multipliers. Give {option}.")
    warn(
        f"{option} was not given, so it is inferred from the largest multipliers, as (n - 1) / n. "
        f"Give {option} from the survey's documentation to be sure.",
        VarianceWarning,
    )
    return 1 / largest


def _unstratified_scale(multipliers: Floats, combined: bool) -> float:
    n = multipliers.shape[1]
    if not combined:
        return float(_inferred(multipliers, "scale").min())
    warn(
        f"scale was not given, so it is taken as {n - 1}/{n}, which is right only for an unstratified "
        "jackknife. Give scale to confirm it, or rscales for a stratified jackknife.",
        VarianceWarning,
    )
    return (n - 1) / n


def matrix_rank(multipliers: Floats, weights: Floats) -> int:
    """Return the rank of replicate weights that may have been rounded, at a relative tolerance of 1e-5."""
    from scipy.linalg.lapack import dpstrf

    weights, n = weights / weights.max(), multipliers.shape[1]
    # If some of the people give full rank, as they do with a bootstrap, so do all of them.
    if len(weights) > 8 * n:
        some = np.sort(np.random.default_rng(0).choice(len(weights), 4 * n, replace=False))
        if weights[some].any() and matrix_rank(multipliers[some], weights[some]) == n:
            return n
    if multipliers.shape[0] >= multipliers.shape[1]:
        gram = weighted_cross(multipliers, weights**2)
    else:
        gram = (multipliers @ multipliers.T) * np.outer(weights, weights)
    lengths = np.sqrt(np.diag(gram))
    lengths[lengths == 0] = 1.0
    return int(dpstrf(gram / np.outer(lengths, lengths), tol=1e-10)[2])

"""Bootstrap, jackknife and half-sample replicates from the stages of a design."""

from collections.abc import Sequence

import numpy as np

from ipcsurv._checks import check_count, check_number, check_option, count, seed_sequence
from ipcsurv._limits import MAX_BOOTSTRAP
from ipcsurv._types import Floats, Ints, Seed
from ipcsurv._warn import warn
from ipcsurv.exceptions import DesignError, InputError, VarianceWarning
from ipcsurv.survey._hadamard import hadamard_order
from ipcsurv.survey._replicates import MultiplierSource, Replicates
from ipcsurv.survey._resampling import Bootstrap, HalfSamples, Jackknife, Nested, PsusByStratum
from ipcsurv.survey._stages import Stage

GENERATED_TYPES = ("bootstrap", "jackknife", "brr", "fay")

_R_SPELLINGS = {"subbootstrap": "bootstrap", "jk1": "jackknife", "jkn": "jackknife"}


def check_rho(rho: float) -> float:
    """Return Fay's coefficient, which lies in [0, 1)."""
    return 0.0 if np.ndim(rho) == 0 and rho == 0 else check_number("rho", rho, 0.0, 1.0)


def generate_replicates(
    psu: Ints,
    stratum_of_psu: Ints,
    type: str = "bootstrap",
    n: int = 500,
    random_state: Seed = None,
    mse: bool = False,
    *,
    rho: float | None = None,
    factors: Floats | None = None,
    psu_rank: Ints | None = None,
    later: Sequence[tuple[Stage, Floats]] = (),
) -> Replicates:
    """Make replicates from each person's PSU code and each PSU's stratum code.

    ``factors`` multiplies each stratum's variance: a stratum with factor zero is never perturbed. Without
    it, a stratum with one PSU is an error. ``psu_rank`` orders the PSUs within strata, where their codes
    depend on the order of the rows. ``later`` holds the later stages that add variance, with their factors.
    """
    if isinstance(type, str):
        type = _R_SPELLINGS.get(type.lower(), type.lower())
    check_option("type", type, GENERATED_TYPES)
    check_option("mse", mse, (False, True))
    if rho is not None and type != "fay":
        raise InputError(f"rho applies only to type='fay', not to type={type!r}.")
    factors = _plain_factors(stratum_of_psu) if factors is None else factors
    _check_stages(type, bool(factors.any()), bool(later))
    later = later if type == "bootstrap" else ()
    # A factor above 1 would make some weights negative, so the excess goes into the scale.
    excess = float(max(1.0, factors.max(), *(values.max() for _, values in later)))
    layout = _lay_out(stratum_of_psu, factors / excess, psu_rank)
    units, n_units = psu, layout.n_units
    source: MultiplierSource
    if type == "bootstrap":
        n = check_count("n", n, low=2, high=MAX_BOOTSTRAP.most)
        seed = seed_sequence(random_state)
        source = Bootstrap(layout, seed)
        mean_squares = 1 + factors[stratum_of_psu] / excess
        for (stage, values), stream in zip(later, seed.spawn(len(later)), strict=True):
            source, mean_squares = _nest(source, mean_squares, stage, values / excess, stream)
            units, n_units = stage.units, len(mean_squares)
        scale, rscales = 1 / (n - 1), np.ones(n)
    elif type == "jackknife":
        sizes = np.repeat(layout.sizes, layout.sizes)
        spread = sizes / np.maximum(sizes - 1, 1)
        source = Jackknife(stratum_of_psu, layout.members, spread)
        scale, rscales = 1.0, np.repeat(layout.factors, layout.sizes) / spread
        if len(factors) == 1:
            scale, rscales = float(rscales[0]), np.ones(len(rscales))
    else:
        _require_pairs(layout.sizes, type)
        rho = 0.0 if type == "brr" else check_rho(0.3 if rho is None else rho)
        order = hadamard_order(len(layout.sizes) + 1)
        source = HalfSamples(layout, order, rho)
        scale, rscales = 1 / (order * (1 - rho) ** 2), np.ones(order)
    return Replicates(len(rscales), type, scale * excess, rscales, bool(mse), units, n_units, source)


def _nest(
    outer: MultiplierSource, mean_squares: Floats, stage: Stage, factors: Floats, seed: np.random.SeedSequence
) -> tuple[MultiplierSource, Floats]:
    """Add a stage to a bootstrap, and return the mean square of each of its units' multipliers.

    The earlier multipliers magnify this stage's variance by their mean square, so it is shrunk to match.
    """
    above = mean_squares[stage.parent_of_stratum]
    inner = Bootstrap(_lay_out(stage.stratum_of_unit, factors / above, None), seed)
    source = Nested(outer, stage.parent_of_stratum[stage.stratum_of_unit], inner)
    return source, (above + factors)[stage.stratum_of_unit]


def _plain_factors(stratum_of_psu: Ints) -> Floats:
    sizes = np.bincount(stratum_of_psu)
    if (sizes == 1).any():
        raise DesignError(
            "Replicates need at least two clusters in each stratum, but there is only one in "
            f"{count((sizes == 1).sum(), 'stratum', 'strata')}. Merge strata, or use smaller clusters."
        )
    return (sizes > 0).astype(float)


def _check_stages(type: str, first_varies: bool, later_vary: bool) -> None:
    if not first_varies and not later_vary:
        raise DesignError(
            "There is nothing to resample: every stratum is fully sampled or has a single PSU. "
            "Check fpc and lonely_psu."
        )
    if type == "bootstrap" or not later_vary:
        return
    remedy = "Use the bootstrap or linearisation, which count every stage."
    if not first_varies:
        raise DesignError(f"type={type!r} resamples only the first stage, which has no variance. {remedy}")
    warn(
        f"type={type!r} resamples only the first stage, so with fpc it leaves out the variance of the later "
        f"stages and standard errors can be too small. {remedy}",
        VarianceWarning,
    )


def _lay_out(stratum_of_unit: Ints, factors: Floats, rank: Ints | None) -> PsusByStratum:
    sizes, varies = np.bincount(stratum_of_unit), factors > 0
    members = np.lexsort((stratum_of_unit,) if rank is None else (rank, stratum_of_unit))
    return PsusByStratum(
        len(members), members[varies[stratum_of_unit[members]]], sizes[varies], factors[varies]
    )


def _require_pairs(sizes: Ints, type: str) -> None:
    odd = sizes[sizes != 2]
    if len(odd):
        span = f"{odd.min():,}" + (f" to {odd.max():,}" if odd.max() > odd.min() else "")
        raise DesignError(
            f"type={type!r} needs exactly two PSUs in each stratum, but there are {span} in "
            f"{count(len(odd), 'stratum', 'strata')}. Use type='jackknife' or type='bootstrap'."
        )

"""Functions that turn one variable into a basis: polynomials and splines."""

from collections.abc import Callable

import numpy as np

from ipcsurv._checks import at_rows, few
from ipcsurv._limits import MAX_DEGREE, MAX_SPLINE_DF
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula._basis_matrices import b_splines, natural_splines, polynomial_recurrence, polynomials
from ipcsurv.formula._call import Site
from ipcsurv.formula._memory import check_room
from ipcsurv.formula._values import Logical, Matrix, Value, as_numbers, flag, one_count, one_number


def quantiles(x: Floats, probs: Floats) -> Floats:
    """Return Hyndman and Fan's (1996) type 7 quantiles, which are R's default."""
    ranked = np.sort(x)
    index = 1 + (len(x) - 1) * probs
    low, high = ranked[np.floor(index).astype(np.intp) - 1], ranked[np.ceil(index).astype(np.intp) - 1]
    share = index - np.floor(index)
    return np.where(low == high, low, (1 - share) * low + share * high)


def finite_values(x: Floats) -> Floats:
    known = x[np.isfinite(x)]
    if not len(known):
        raise FormulaError("x has no finite values.")
    return known


def basis(x: Floats, width: int, compute: Callable[[Floats], Floats]) -> Matrix:
    """Compute a basis where x is finite. Elsewhere each column is x itself: missing or infinite."""
    check_room(len(x), width, 4, "The basis", "Ask for fewer degrees of freedom.")
    finite = np.isfinite(x)
    values = compute(np.where(finite, x, 0.0))
    values[~finite] = x[~finite, None]
    return Matrix(values, tuple(str(j + 1) for j in range(width)))


def poly(site: Site, x: Value, degree: Value | None = None, *, raw: Value | None = None) -> Matrix:
    numbers = as_numbers(x, "x")
    order = 1 if degree is None else one_count(degree, "degree", 1, MAX_DEGREE.most)
    if flag(raw, "raw"):
        return basis(numbers, order, lambda v: v[:, None] ** np.arange(1, order + 1))

    def learn() -> tuple[Floats, Floats]:
        if (missing := site.among_kept(np.isnan(numbers))).any():
            raise FormulaError(
                f"x is missing in {at_rows(missing)}, which orthogonal polynomials do not allow. "
                "Add raw = TRUE, use ns(), or leave those rows out with subset=."
            )
        known = finite_values(numbers)
        if len(np.unique(known)) <= order:
            raise FormulaError(
                f"degree must be less than the number of distinct values, {len(np.unique(known))}."
            )
        return polynomial_recurrence(known, order)

    centres, norms = site.remember(learn)
    return basis(numbers, order, lambda v: polynomials(v, centres, norms))


def boundary_knots(x: Floats, boundary: Value | None) -> Floats:
    known = finite_values(x)
    ends = np.array([known.min(), known.max()])
    if boundary is not None:
        ends = np.sort(as_numbers(boundary, "Boundary.knots"))
    if len(ends) != 2 or not np.isfinite(ends).all() or ends[0] == ends[1]:
        raise FormulaError("x must vary, and Boundary.knots must be two different finite numbers.")
    return ends


def _knots(
    x: Floats, df: Value | None, knots: Value | None, boundary: Value | None, unknotted: int
) -> tuple[Floats, Floats]:
    """Return interior and boundary knots. The basis has ``unknotted`` columns, and one more for each knot."""
    known, ends = finite_values(x), boundary_knots(x, boundary)
    if knots is not None:
        inner = np.sort(as_numbers(knots, "knots"))
        if len(inner) > MAX_SPLINE_DF.most:
            raise FormulaError(f"There are more knots than the limit of {MAX_SPLINE_DF.most}.")
    else:
        n = 0 if df is None else one_count(df, "df", unknotted, MAX_SPLINE_DF.most) - unknotted
        inside = finite_values(known[(known >= ends[0]) & (known <= ends[1])])
        inner = quantiles(inside, np.linspace(0, 1, n + 2)[1:-1])
    if not ((inner > ends[0]) & (inner < ends[1])).all():
        raise FormulaError(
            f"The knots ({few(inner)}) must lie strictly between the boundary knots ({few(ends)}). "
            "If x has many ties, lower df or give knots = c(...)."
        )
    return inner, ends


def ns(
    site: Site,
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    intercept: Value | None = None,
    Boundary_knots: Value | None = None,
) -> Matrix:
    numbers, whole = as_numbers(x, "x"), flag(intercept, "intercept")
    inner, ends = site.remember(lambda: _knots(numbers, df, knots, Boundary_knots, 1 + whole))
    return basis(numbers, len(inner) + 1 + whole, lambda v: natural_splines(v, inner, ends, whole))


def nsk(
    site: Site,
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    intercept: Value | None = None,
    b: Value | None = None,
    Boundary_knots: Value | None = None,
) -> Matrix:
    """Make a natural spline whose coefficients are its heights at the knots, above that at the first."""
    numbers, whole = as_numbers(x, "x"), flag(intercept, "intercept")

    def learn() -> tuple[Floats, Floats]:
        known, share = finite_values(numbers), 0.05 if b is None else one_number(b, "b")
        if not 0 <= share < 0.5:
            raise FormulaError(
                "b, the share of x beyond each boundary knot, must be at least 0 and under 0.5."
            )
        ends = quantiles(known, np.array([share, 1 - share]))
        if isinstance(Boundary_knots, Logical):
            ends = (
                np.array([known.min(), known.max()]) if flag(Boundary_knots, "Boundary.knots") else ends[:0]
            )
        elif Boundary_knots is not None:
            ends = np.sort(as_numbers(Boundary_knots, "Boundary.knots"))
        if knots is None:
            return _knots(numbers, df, None, ends, 1 + whole)
        # A boundary knot counts only if it lies beyond the others.
        given = as_numbers(knots, "knots")
        every = np.unique(np.r_[ends[:1][ends[:1] < given.min()], given, ends[1:][ends[1:] > given.max()]])
        return _knots(numbers, None, every[1:-1], every[[0, -1]], 1 + whole)

    inner, ends = site.remember(learn)
    heights = np.linalg.inv(natural_splines(np.r_[ends[0], inner, ends[1]], inner, ends, True))[
        :, 1 - whole :
    ]
    return basis(numbers, heights.shape[1], lambda v: natural_splines(v, inner, ends, True) @ heights)


def bs(
    site: Site,
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    degree: Value | None = None,
    intercept: Value | None = None,
    Boundary_knots: Value | None = None,
) -> Matrix:
    numbers, whole = as_numbers(x, "x"), flag(intercept, "intercept")
    order = 3 if degree is None else one_count(degree, "degree", 1, MAX_DEGREE.most)
    inner, ends = site.remember(lambda: _knots(numbers, df, knots, Boundary_knots, order + whole))
    if (beyond := (numbers < ends[0]) | (numbers > ends[1])).any():
        warn(
            f"{site.node.text} is extrapolated beyond its boundary knots ({few(ends)}) in {at_rows(beyond)}. "
            "ns() is linear there, and safer."
        )
    return basis(numbers, len(inner) + order + whole, lambda v: b_splines(v, inner, ends, order, whole))

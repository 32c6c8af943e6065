"""Orthogonal polynomials, B-splines and natural cubic splines."""

from typing import Any

import numpy as np

from ipcsurv._types import Floats


def polynomial_recurrence(x: Floats, degree: int) -> tuple[Floats, Floats]:
    """Return the coefficients a and b of the polynomials that are orthonormal over the points x.

    They satisfy b[k+1] p[k+1] = (x - a[k]) p[k] - b[k] p[k-1], with p[0] = 1 / b[0] (Stieltjes' procedure).
    """
    middle = x.mean()
    x = x - middle
    a, b = np.empty(degree), np.full(degree + 1, np.sqrt(len(x)))
    previous, current = np.zeros(len(x)), np.full(len(x), 1 / b[0])
    for k in range(degree):
        a[k] = (x * current) @ current
        following = (x - a[k]) * current - b[k] * previous
        b[k + 1] = np.linalg.norm(following)
        previous, current = current, following / b[k + 1]
    return a + middle, b


def polynomials(x: Floats, a: Floats, b: Floats) -> Floats:
    """Evaluate the polynomials of a recurrence, from degree one up."""
    basis = np.empty((len(x), len(a)), order="F")
    previous, current = np.zeros(len(x)), np.full(len(x), 1 / b[0])
    for k in range(len(a)):
        previous, current = current, ((x - a[k]) * current - b[k] * previous) / b[k + 1]
        basis[:, k] = current
    return basis


def _spline(inner: Floats, ends: Floats, degree: int, coefficients: Floats) -> Any:
    from scipy.interpolate import BSpline

    knots = np.concatenate([np.full(degree + 1, ends[0]), inner, np.full(degree + 1, ends[1])])
    return BSpline(knots, coefficients, degree)


def b_splines(x: Floats, inner: Floats, ends: Floats, degree: int, intercept: bool) -> Floats:
    """Evaluate the B-splines, less the first if there is no intercept. The end pieces extrapolate."""
    return _spline(inner, ends, degree, np.eye(len(inner) + degree + 1)[:, 1 - intercept :])(x)


def natural_splines(x: Floats, inner: Floats, ends: Floats, intercept: bool) -> Floats:
    """Evaluate a basis of the cubic splines that are linear beyond the boundary knots.

    The basis spans the null space of the second derivatives at the two ends. Taking it from a
    Householder QR decomposition gives the same columns, and so the same coefficients, as R.
    """
    chosen = np.eye(len(inner) + 4)[:, 1 - intercept :]
    curvature = _spline(inner, ends, 3, chosen)(ends, nu=2)
    null_space = np.linalg.qr(curvature.T + 0.0, mode="complete")[0][:, 2:]
    return _linear_beyond(_spline(inner, ends, 3, chosen @ null_space), x, ends)


def even_splines(x: Floats, ends: Floats, intervals: int, degree: int) -> Floats:
    """Evaluate all but the first of the B-splines on equal intervals, whose knots run on past the ends."""
    from scipy.interpolate import BSpline

    knots = ends[0] + (ends[1] - ends[0]) / intervals * np.arange(-degree, intervals + degree + 1)
    return _linear_beyond(BSpline(knots, np.eye(intervals + degree)[:, 1:], degree), x, ends)


def _linear_beyond(spline: Any, x: Floats, ends: Floats) -> Floats:
    nearest = np.clip(x, ends[0], ends[1])
    basis = spline(nearest)
    beyond = x != nearest
    basis[beyond] += (x - nearest)[beyond, None] * spline(nearest[beyond], nu=1)
    return basis

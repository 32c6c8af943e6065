"""Binary regression by Newton's method, for many sets of case weights at once."""

from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Bools, Floats
from ipcsurv.numerics import LINKS as ALL_LINKS
from ipcsurv.numerics import LoglikTerms

_MAX_ITERATIONS = 100
_MAX_HALVINGS = 50
# Both are shares of the number of rows, which is the scale of the information in an orthogonal basis.
_TOLERANCE = 1e-13
_RIDGE = 1e-14
# At convergence, a finite estimate moves the linear predictor by about 1e-6, an infinite one by over 0.01.
_STILL_MOVING = 1e-3
_BATCH_CELLS = 60_000
_PRODUCT_CELLS = 8_000_000


def _balance(eta: Floats, y: Bools) -> LoglikTerms:
    """Not a likelihood: its maximum makes the stayers, weighted by their odds of loss, match the lost."""
    odds = np.where(y, 0.0, np.exp(np.minimum(eta, 300.0)))
    return LoglikTerms(y * eta - odds, y - odds, odds)


LINKS = {name: link.binary for name, link in ALL_LINKS.items() if link.binary}


@dataclass(frozen=True)
class Basis:
    """Orthogonal columns of mean square one, ``x @ transform``, that span the ``kept`` columns of x."""

    columns: Floats
    transform: Floats
    kept: Bools


def orthogonal_basis(x: Floats) -> Basis:
    """Orthogonalise columns from left to right, skipping those that the earlier ones explain.

    This is Gram-Schmidt applied twice (Giraud, Langou and Rozloznik, 2005). After an intercept it centres
    and scales, so neither the origin nor the unit of a covariate reaches the solver.
    """
    n, p = x.shape
    raw = np.ascontiguousarray(x.T)
    size, spread = np.sqrt(np.mean(raw * raw, axis=1)), raw.std(axis=1)
    basis, transform, kept = np.empty((min(n, p), n)), np.zeros((p, p)), np.zeros(p, dtype=bool)
    rank = 0
    for j in range(p):
        residual, recipe = raw[j], np.zeros(p)
        recipe[j] = 1.0
        for _ in range(2 if rank else 0):
            shares = basis[:rank] @ residual / n
            residual = residual - shares @ basis[:rank]
            recipe -= transform[:, :rank] @ shares
        length = np.sqrt(residual @ residual / n)
        rounding = 1e-13 * (np.abs(recipe) @ size)
        if rank < n and length > max(rounding, 1e-9 * spread[j]):
            basis[rank], transform[:, rank], kept[j] = residual / length, recipe / length, True
            rank += 1
    return Basis(basis[:rank].T, transform[:, :rank], kept)


@dataclass(frozen=True)
class BinaryFit:
    """One row of results for each set of case weights."""

    coefficients: Floats
    converged: Bools
    last_step: Floats

    @classmethod
    def at(cls, coefficients: Floats) -> "BinaryFit":
        """Wrap one known solution."""
        return cls(coefficients[None], np.ones(1, dtype=bool), np.zeros((1, len(coefficients))))


@dataclass(frozen=True)
class BinaryModel:
    """A regression of ``y`` on the columns of an orthogonal basis (McCullagh and Nelder, 1989, ch. 4).

    If ``balanced``, it is fitted by the calibration equations of Tan (2020) and not by the likelihood.
    """

    x: Floats
    y: Bools
    offset: Floats
    link: str
    balanced: bool = False

    def terms(self, coefficients: Floats) -> LoglikTerms:
        """Evaluate what the fit maximises at a vector of coefficients, or at each row of a matrix of them."""
        return (_balance if self.balanced else LINKS[self.link])(
            coefficients @ self.x.T + self.offset, self.y
        )

    def chances(self, coefficients: Floats) -> LoglikTerms:
        """Evaluate the log chance of each row's outcome."""
        return LINKS[self.link](coefficients @ self.x.T + self.offset, self.y)

    def terms_if(self, outcome: bool, coefficients: Floats) -> LoglikTerms:
        """Evaluate the rows as though every one had the given outcome."""
        return LINKS[self.link](coefficients @ self.x.T + self.offset, np.array(outcome))

    def linearise(self, coefficients: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return the weighted residuals and the inverse of the observed information, on a common scale."""
        terms, weights = self.terms(coefficients), weights / (weights.mean() or 1.0)
        return weights * terms.slope, np.linalg.inv(self._information(weights * terms.curvature))

    def covariance(self, coefficients: Floats) -> Floats:
        """Return the inverse of the expected information, which is what R's ``glm`` reports."""
        expected = -self.terms_if(True, coefficients).slope * self.terms_if(False, coefficients).slope
        return np.linalg.inv(self._information(expected))

    def unbounded_directions(self, fit: BinaryFit) -> Floats:
        """Return, as columns, the directions in which the estimate from ``fit()`` is infinite.

        Newton's method is either still moving that way, or has leapt to where the likelihood is flat.
        """
        values, vectors = np.linalg.eigh(self._information(self.terms(fit.coefficients[0]).curvature))
        flat, step = vectors[:, values < _TOLERANCE * len(self.y)], fit.last_step[0]
        moving = np.abs(self.x @ step).max() > _STILL_MOVING
        return np.column_stack([flat, step]) if moving else flat

    def start(self) -> Floats:
        """Return the coefficients that come nearest to the best constant chance."""
        n = len(self.y)
        return (ALL_LINKS[self.link].apply((self.y.sum() + 0.5) / (n + 1.0)) - self.offset) @ self.x / n

    def fit(self) -> BinaryFit:
        """Fit with no weights."""
        return self.refit(np.ones((1, len(self.y))), self.start())

    def refit(self, case_weights: Floats, start: Floats) -> BinaryFit:
        """Maximise the likelihood under each row of ``case_weights``, which may hold zeros."""
        n, p = self.x.shape
        products = None
        if len(case_weights) > p and n * p * p <= _PRODUCT_CELLS:
            products = (self.x[:, :, None] * self.x[:, None, :]).reshape(n, p * p)
        # Batches small enough to stay in the processor's cache.
        size = max(1, _BATCH_CELLS // n)
        fits = []
        for first in range(0, len(case_weights), size):
            weights = np.ascontiguousarray(case_weights[first : first + size])
            scale = np.abs(weights).mean(axis=1, keepdims=True)
            fits.append(self._newton(weights / np.where(scale > 0, scale, 1.0), start, products))
        return BinaryFit(
            np.concatenate([fit.coefficients for fit in fits]),
            np.concatenate([fit.converged for fit in fits]),
            np.concatenate([fit.last_step for fit in fits]),
        )

    def _information(self, curvature: Floats, products: Floats | None = None) -> Floats:
        """The ridge holds still any direction about which the weighted rows say nothing."""
        n, p = self.x.shape
        if products is not None:
            information = (curvature @ products).reshape(-1, p, p)
        else:
            information = (self.x.T * curvature[..., None, :]) @ self.x
        return information + _RIDGE * n * np.eye(p)

    def _newton(self, weights: Floats, start: Floats, products: Floats | None) -> BinaryFit:
        """Stop on the Newton decrement, which also vanishes when fitted chances run to 0 or 1."""
        tolerance = _TOLERANCE * len(self.y)
        coefficients = np.tile(start, (len(weights), 1))
        converged, last_step = np.zeros(len(weights), dtype=bool), np.zeros_like(coefficients)
        active = np.arange(len(weights))
        terms = self.terms(start)
        loglik = weights @ terms.loglik
        for _ in range(_MAX_ITERATIONS):
            score = (weights * terms.slope) @ self.x
            information = self._information(weights * terms.curvature, products)
            step = _steps(information, score)
            decrement = np.einsum("bp,bp->b", step, score)
            last_step[active] = step
            done = np.abs(decrement) < tolerance
            coefficients[active[done]] += step[done]
            converged[active[done]] = True
            # Only negative case weights can turn the step downhill, and then there is no maximum to find.
            going = decrement >= tolerance
            if not going.any():
                break
            if not going.all():
                active, weights, step, loglik = active[going], weights[going], step[going], loglik[going]
            for _ in range(_MAX_HALVINGS):
                trial = coefficients[active] + step
                terms = self.terms(trial)
                reached = np.einsum("bn,bn->b", weights, terms.loglik)
                worse = reached < loglik - tolerance
                if not worse.any():
                    break
                step[worse] /= 2.0
            coefficients[active], loglik = trial, reached
        return BinaryFit(coefficients, converged, last_step)


def _steps(information: Floats, score: Floats) -> Floats:
    """Solve each system. A singular one, as when a single row's odds dwarf the rest, gives NaN."""
    try:
        return np.linalg.solve(information, score[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        if len(score) == 1:
            return np.full(score.shape, np.nan)
        return np.vstack([_steps(information[k : k + 1], score[k : k + 1]) for k in range(len(score))])

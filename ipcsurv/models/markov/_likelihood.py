"""The likelihood of a Markov chain seen at interviews (Kalbfleisch and Lawless, 1985; Jackson, 2011).

A row's likelihood is e' P_1 ... P_S b. Here e marks its first state, and P_s is the exponential of the rates
over its s-th step. The vector b marks the states in which it may have ended, or for a dated death holds each
state's rate of that death. One pass backwards and one forwards give the score and the observed information.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ipcsurv._limits import MAX_MOVES_A_STEP
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.models.markov._exponential import Graph, Series

_BLOCK_CELLS, _MOST_PIECES = 14_000, 60_000


class PanelPoint(NamedTuple):
    """A log-likelihood and its derivatives. ``scores`` has a row for each distinct row, unweighted."""

    loglik: float
    score: Floats
    information: Floats
    scores: Floats


@dataclass(frozen=True, eq=False)
class RowBlock:
    """Distinct rows with the same number of steps. ``x`` is steps by columns by rows.

    ``exposure`` is each step's length, and ``offsets`` is steps by moves by rows. ``ends`` is states by rows.
    """

    rows: Ints
    x: Floats
    exposure: Floats
    offsets: Floats | None
    origins: Ints
    ends: Bools
    dated: Bools

    def rates(self, slopes: Floats) -> Floats:
        """Return steps by moves by rows, for coefficients laid out as moves by columns."""
        logs = slopes @ self.x
        return np.exp(logs if self.offsets is None else logs + self.offsets)


def blocks_of(
    n_steps: Ints,
    first: Ints,
    pieces: tuple[Floats, Floats, Floats | None],
    rows: tuple[Ints, Bools, Bools],
    n_moves: int,
) -> list[RowBlock]:
    """Gather rows into blocks that stay in cache. A row's pieces follow one another from ``first``.

    ``pieces`` holds the matrix, lengths and offsets, and ``rows`` the first states, ends and dated deaths.
    """
    (x, lengths, offsets), (origins, ends, dated) = pieces, rows
    # Rows from one state tend to need as many terms of the series as each other.
    order, blocks = np.lexsort((origins, n_steps)), []
    for alike in np.split(order, np.flatnonzero(np.diff(n_steps[order])) + 1):
        steps = n_steps[alike[0]]
        size = max(min(_BLOCK_CELLS // n_moves, _MOST_PIECES // steps), 1)
        for own in np.array_split(alike, -(-len(alike) // size)):
            at = first[own] + np.arange(steps)[:, None]
            laid: list[Any] = [
                None if v is None else np.ascontiguousarray(v[at].swapaxes(1, 2)) for v in (x, offsets)
            ]
            blocks.append(
                RowBlock(own, laid[0], lengths[at], laid[1], origins[own], ends[own].T.copy(), dated[own])
            )
    return blocks


@dataclass(frozen=True, eq=False)
class PanelLikelihood:
    """``loadings`` is moves by columns by parameters, and ``distinct`` gives each row its distinct row."""

    graph: Graph
    blocks: list[RowBlock]
    loadings: Floats
    distinct: Ints

    @property
    def n_distinct(self) -> int:
        return sum(len(block.rows) for block in self.blocks)

    def only(self, moves: Bools, parameters: Bools) -> Self:
        """Keep some of the moves and parameters."""
        blocks = [b if b.offsets is None else replace(b, offsets=b.offsets[:, moves]) for b in self.blocks]
        loadings = self.loadings[moves][:, :, parameters]
        return replace(self, graph=self.graph.only(moves), blocks=blocks, loadings=loadings)

    def totals(self, weights: Floats) -> Floats:
        return np.bincount(self.distinct, weights, self.n_distinct).astype(float, copy=False)

    def evaluate(self, parameters: Floats, weights: Floats, observed: bool = True) -> PanelPoint:
        """Return the ``observed`` information, or else the scores' sum of squares, which costs far less."""
        totals, slopes, p = self.totals(weights), self.loadings @ parameters, len(parameters)
        flat = self.loadings.reshape(-1, p)
        loglik, scores, curvature = 0.0, np.empty((len(totals), p)), np.zeros((len(flat),) * 2)
        for block in self.blocks:
            own = totals[block.rows]
            if (found := _derivatives(self.graph, block, slopes, own, observed)) is None:
                return PanelPoint(-np.inf, np.full(p, np.nan), np.full((p, p), np.nan), scores)
            loglik += float(own @ np.log(found[0]))
            scores[block.rows] = found[1].T @ flat
            curvature += found[2]
        information = (scores.T * totals) @ scores - flat.T @ curvature @ flat
        return PanelPoint(float(loglik), totals @ scores, information, scores)

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        return np.array(
            [self.evaluate(at, w, False).score for at, w in zip(parameters, weights.T, strict=True)]
        )

    def row_scores(self, point: PanelPoint, weights: Floats) -> Floats:
        return point.scores[self.distinct] * weights[:, None]

    def gram(self, weights: Floats) -> Floats:
        """Return the cross products of the covariates, each move's over the rows that could have made it."""
        totals, graph = self.totals(weights), self.graph
        n_columns = self.loadings.shape[1]
        by_state = np.zeros((graph.n_states, n_columns, n_columns))
        for block in self.blocks:
            for state in np.unique(block.origins):
                weighted = block.x * (totals[block.rows] * (block.origins == state))
                by_state[state] += (weighted @ block.x.swapaxes(1, 2)).sum(axis=0)
        by_move = np.einsum("km,kcd->mcd", graph.reaches[:, graph.origins].astype(float), by_state)
        return (self.loadings.swapaxes(1, 2) @ by_move @ self.loadings).sum(axis=0)

    def exposed(self, parameters: Floats, weights: Floats) -> Floats:
        """Return each move's rate, summed over the time of the rows that could have made it."""
        totals, slopes = self.totals(weights), self.loadings @ parameters
        open_to = self.graph.reaches[:, self.graph.origins].T
        parts = [
            ((b.rates(slopes) * b.exposure[:, None]).sum(axis=0) * open_to[:, b.origins]) @ totals[b.rows]
            for b in self.blocks
        ]
        return np.sum(parts, axis=0)

    def chances(self, parameters: Floats) -> Floats:
        """Return, for each row, the chance of each state at its end."""
        found, slopes = np.empty((self.n_distinct, self.graph.n_states)), self.loadings @ parameters
        for block in self.blocks:
            shares: Floats = np.eye(self.graph.n_states)[None, :, block.origins]
            for amounts in block.rates(slopes) * block.exposure[:, None]:
                series = Series(self.graph, amounts)
                # No slopes are wanted, so any end will do.
                series.backward(np.zeros(shares.shape[1:]))
                shares = series.forward(shares)[0]
            found[block.rows] = shares[0].T
        return found[self.distinct]


def _derivatives(
    graph: Graph, block: RowBlock, slopes: Floats, weights: Floats, observed: bool
) -> tuple[Floats, Floats, Floats | float] | None:
    """Return the rows' likelihoods, their scores, and the weighted sum of relative second derivatives.

    The parameters are those of every move and column. ``None`` says that the rates are out of reach.
    """
    rates = block.rates(slopes)
    amounts = rates * block.exposure[:, None]
    if not (graph.leaves.T @ amounts).max() < MAX_MOVES_A_STEP.most:
        return None
    (n_moves, n_columns), n, k = slopes.shape, len(block.rows), graph.n_states
    fatal = rates[-1] * (block.ends[graph.targets] & block.dated)
    value, steps = graph.leaves.T @ fatal + (block.ends & ~block.dated), [Series(graph, a) for a in amounts]
    for series in reversed(steps):
        value = series.backward(value)
    likelihood = value[block.origins, np.arange(n)]
    if not (likelihood[weights > 0] > 0).all():
        return None
    likelihood = np.maximum(likelihood, 1e-300)

    identity = np.broadcast_to(np.eye(k)[:, :, None], (k, k, n))
    shares: Floats = np.ascontiguousarray(np.eye(k)[None, :, block.origins])
    scaled = weights / likelihood
    scores, half = np.zeros((n_moves, n_columns, n)), np.zeros((n_moves * n_columns * n_moves, n_columns))
    carried = None
    for s, (series, x) in enumerate(zip(steps, block.x, strict=True)):
        starts = shares if carried is None else np.concatenate([shares, identity])
        ends, found = series.forward(starts, observed)
        shares, last = ends[:1], s == len(steps) - 1
        if last:
            found += ends.take(graph.origins, axis=1) * fatal
        scores += found[0][:, None] * x
        if not observed:
            continue
        # ``carried`` holds the derivatives of the shares so far: moves by columns by states by rows.
        within = found[-n_moves:]
        within[np.arange(n_moves), np.arange(n_moves)] += found[0] / 2
        pairs, moved = within[:, None] * x[:, None], ends[-n_moves:, None] * x[:, None]
        if carried is not None:
            pairs += np.einsum("mckn,kjn->mcjn", carried, found[1 : k + 1])
            if not last:
                moved += np.einsum("mckn,kjn->mcjn", carried, ends[1 : k + 1])
        half += pairs.reshape(-1, n) @ (x * scaled).T
        carried = moved
    square = half.reshape(n_moves * n_columns, -1)
    return likelihood, scores.reshape(-1, n) / likelihood, square + square.T

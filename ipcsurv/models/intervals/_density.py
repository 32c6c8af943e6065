"""What the densities of one time and of two share: the fit by group, margins and the summary."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, check_points, check_shares, count
from ipcsurv._limits import MAX_CURVE_GROUPS
from ipcsurv._types import Floats
from ipcsurv._warn import keeping_warnings
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula import ModelFrame, Response
from ipcsurv.inference import Variance, as_index, check_table_size, keyed
from ipcsurv.models.duration import DurationEstimator
from ipcsurv.models.intervals._density_grid import read_grid_size, read_support, within_support
from ipcsurv.models.intervals._density_group import (
    RULES,
    Densities,
    Group,
    Reader,
    Readings,
    Settings,
    read_bandwidth,
)
from ipcsurv.models.intervals._grid_readings import GridDensity
from ipcsurv.numerics import Uncertainty
from ipcsurv.report import Curve, Summary, plot_curves, recorded
from ipcsurv.variance import Statistic
from ipcsurv.variance._interface import resolve_engine

if TYPE_CHECKING:
    from matplotlib.axes import Axes

QUARTILES = (0.25, 0.5, 0.75)
_DEFAULT_POINTS = 201
#: For each curve: its reader, the names of its argument and its key column, and the scale of its limits.
_CURVES = {
    "density": (GridDensity.marginal, "x", "x", "linear"),
    "survival": (GridDensity.survival, "times", "time", "log-log"),
}

#: A block of a long table: its group, its key columns, and what reads its estimates.
Block = tuple[int, dict[str, Any], Reader]


class Density(DurationEstimator):
    """The base of :class:`IntervalDensity` and :class:`BivariateDensity`."""

    _smooth = False
    _n_times: ClassVar[int]
    _example: ClassVar[str]

    bandwidth: Any
    degree: int
    support: Any
    grid_size: Any

    def _check_options(self) -> None:
        super()._check_options()
        check_option("degree", self.degree, (0, 1))
        self._settings = Settings(
            read_bandwidth(self.bandwidth, self._n_times),
            int(self.degree),
            read_support(self.support, self._n_times),
            read_grid_size(self.grid_size, self._n_times),
            self._has_jump(),
        )

    def _has_jump(self) -> bool:
        return False

    def _frame_options(self) -> dict[str, Any]:
        return {"negative_times": bool((self._settings.support < 0).any())}

    def _fit(self, frame: ModelFrame) -> None:
        responses, groups = self._responses(frame), frame.groups()
        if groups.n > MAX_CURVE_GROUPS.most:
            raise InputError(
                f"The formula makes {groups.n:,} groups, past the limit of {MAX_CURVE_GROUPS.most}. Each "
                "gets a density of its own, so cut() a continuous variable into a few bands."
            )
        ends = [
            within_support(r, frame.rows, *s) for r, s in zip(responses, self._settings.support, strict=True)
        ]
        left, right = np.array(ends).swapaxes(0, 1)
        self.n_events_ = sum(self._count(response.status > 0) for response in responses)
        fits = []
        # The penalised bootstrap needs replicates even if no standard errors are wanted.
        needs_own = (
            self.variance is False and isinstance(self.bandwidth, str) and self.bandwidth == "bootstrap"
        )
        engine = resolve_engine("auto", self._sample, self._smooth) if needs_own else self._engine
        for code, label in enumerate(groups.labels):
            rows = slice(None) if groups.n == 1 else np.flatnonzero(groups.codes == code)
            where = f" in the group {label}" if groups.parts else ""
            for response in responses:
                if not response.status[rows].any():
                    raise InputError(
                        f"There are no events in {response.label}{where}: every row used is right-censored. "
                        "Check the coding of the event, any subset and the groups."
                    )
            group = Group(left[:, rows], right[:, rows], rows, self._sample, self._settings, where)
            fits.append(group.fit(engine).remembering(groups.n))
        self._groups = Densities(fits, groups.keys, groups.labels, [response.label for response in responses])
        self.converged_ = all(fit.converged for fit in self._groups.fits)
        self.bandwidth_ = self._by_group(_bandwidth)
        self.horizon_, self.tail_mass_ = self._by_group(_horizon), self._by_group(_tail_mass)

    def _responses(self, frame: ModelFrame) -> Sequence[Response]:
        name = type(self).__name__
        if len(frame.responses) != self._n_times:
            raise FormulaError(
                f"{name} needs {count(self._n_times, 'time')} on the formula's left: '{self._example} ~ 1'."
            )
        for response in frame.responses:
            if response.start is not None:
                raise FormulaError(
                    f"{name} cannot allow for the late entry in {response.label}. Use KaplanMeier or AFT."
                )
        if frame.offset is not None:
            raise FormulaError(f"{name} has no use for an offset(). Take it out of the formula.")
        return frame.responses

    def _by_group(self, read: Callable[[GridDensity, int], float]) -> Any:
        """Return a number for one time and a pair for two, or a Series or a table of them by group."""
        values = [[read(fit.density, k) for k in range(self._n_times)] for fit in self._groups.fits]
        if not self._groups.keys.shape[1]:
            return values[0][0] if self._n_times == 1 else tuple(values[0])
        table = pd.DataFrame(
            values, as_index(self._groups.keys), pd.RangeIndex(1, self._n_times + 1, name="event")
        )
        return table[1].rename(None) if self._n_times == 1 else table

    def _readings(self, blocks: Sequence[Block]) -> tuple[Readings, pd.DataFrame]:
        """Join blocks, which come group by group, so that each group is refitted once for all of its own."""
        groups = sorted({group for group, _, _ in blocks})
        readers = [partial(_stack, [read for g, _, read in blocks if g == group]) for group in groups]
        statistic = Readings([self._groups.fits[group] for group in groups], readers)
        sizes = [max(map(np.size, columns.values())) for _, columns, _ in blocks]
        columns = {
            name: np.concatenate([np.broadcast_to(b[1][name], n) for b, n in zip(blocks, sizes, strict=True)])
            for name in blocks[0][1]
        }
        return statistic, keyed(
            self._groups.keys, np.repeat([block[0] for block in blocks], sizes), **columns
        )

    def _report(
        self,
        blocks: Sequence[Block],
        variance: Variance | None,
        scale: str = "linear",
        band: str = "pointwise",
    ) -> pd.DataFrame:
        statistic, keys = self._readings(blocks)
        table = self._estimates(keys, statistic, scale, variance, band=band, along=("time", "x", "x1", "x2"))
        table["conf_low"] = np.maximum(table["conf_low"], 0.0)
        table.loc[table["std_error"].isna(), ["conf_low", "conf_high"]] = np.nan
        return recorded(table, scale="nonnegative" if scale == "linear" else scale)

    def _margins(self, event: int | None, n_points: int) -> list[tuple[int, GridDensity, int]]:
        """List the groups, their densities and the times asked for, in the order of a long table."""
        self._check_fitted()
        check_option("event", event, (None, 1, 2))
        events = range(self._n_times) if event is None else [int(event) - 1]
        check_table_size(len(self._groups.fits) * len(events) * n_points)
        return [(group, fit.density, k) for group, fit in enumerate(self._groups.fits) for k in events]

    def _block(self, group: int, k: int, method: Callable[..., Floats], at: Floats, **key: Floats) -> Block:
        return (
            group,
            key if self._n_times == 1 else {"event": k + 1} | key,
            partial(method, event=k, times=at),
        )

    def _curve(
        self,
        kind: str,
        points: Any,
        event: int | None,
        variance: Variance | None,
        band: str,
        extend: bool = False,
    ) -> pd.DataFrame:
        """Report marginal densities or survival at some points, which by default span the grid."""
        check_option("kind", kind, _CURVES)
        method, argument, column, scale = _CURVES[kind]
        given, blocks = None if points is None else check_points(argument, points), []
        for group, density, k in self._margins(event, _DEFAULT_POINTS if given is None else len(given)):
            axis = density.axes[k]
            at = np.linspace(axis.low, axis.high, _DEFAULT_POINTS) if given is None else given
            read_at = np.minimum(at, _horizon(density, k)) if extend else at
            blocks.append(self._block(group, k, method, read_at, **{column: at}))
        return self._report(blocks, variance, scale, band)

    def _quantiles(self, q: Any, event: int | None, variance: Variance | None) -> pd.DataFrame:
        """Woodruff's method: carry the limits of the survival at each quantile back to the time axis."""
        levels = check_shares(q)
        margins = self._margins(event, len(levels))
        blocks = [
            self._block(group, k, GridDensity.survival, _known_quantiles(density, k, levels), quantile=levels)
            for group, density, k in margins
        ]
        table = self._report(blocks, variance, "log-log")
        bands = 1 - table[["conf_high", "conf_low"]].to_numpy().T.reshape(2, len(margins), -1)
        found = [d.quantiles(k, np.vstack([levels, bands[:, i]])) for i, (_, d, k) in enumerate(margins)]
        estimate, low, high = np.hstack([np.where(np.isnan(part[0]), np.nan, part) for part in found])
        df = np.broadcast_to(table.get("df", self.df_), len(table))
        error = (high - low) / (2 * Uncertainty(estimate, df, self._fitted.conf_level).critical)
        table = table.assign(estimate=estimate, std_error=error, conf_low=low, conf_high=high)
        return recorded(table, scale="inverted", source=None)

    def _plot_margins(
        self,
        ax: "Axes | None",
        kind: str,
        conf_int: bool,
        band: str,
        label: str | None,
        variance: Variance | None,
    ) -> "Axes":
        table = self._curve(kind, None, None, variance if conf_int else False, band)
        is_density = kind == "density"
        groups = self._groups.labels if self._groups.keys.shape[1] else [""]
        names = product(
            ["" if label is None else str(label)], groups, self._groups.times if self._n_times > 1 else [""]
        )
        parts = (part for _, part in table.groupby(table.index // _DEFAULT_POINTS))
        curves = [
            Curve.of(": ".join(filter(None, name)), part, _CURVES[kind][2])
            for name, part in zip(names, parts, strict=True)
        ]
        ylabel = kind.capitalize()
        ax = plot_curves(curves, ax, ylabel=ylabel, bands=conf_int, steps=False, probability=not is_density)
        ax.set_ylim(bottom=0, auto=is_density)
        return ax

    def _headline(self) -> tuple[Statistic, pd.Index]:
        """The survival at each quartile, or at the horizon."""
        blocks = []
        for group, density, k in self._margins(None, len(QUARTILES)):
            times = np.unique(_known_quantiles(density, k, np.array(QUARTILES)))
            blocks.append(self._block(group, k, GridDensity.survival, times, time=times))
        statistic, keys = self._readings(blocks)
        return statistic, as_index(keys)

    def summary(self, *, variance: Literal[False] | None = None) -> Summary:
        """Describe the smoothing, and give the quartiles of the fitted distribution.

        Parameters
        ----------
        variance : engine or False, optional
            With ``False``, no replicates are fitted, and standard errors and limits are left out.
        """
        if variance is not None:
            return self._under(variance).summary()
        self._check_fitted()
        # The replicates are first fitted here, so the summary must show what they warn of.
        raised: list[str] = []
        with keeping_warnings(raised):
            table = self._quantiles(QUARTILES, None, None)
        self.warnings_ += [text for text in raised if text not in self.warnings_]
        settings = self._settings
        method = ("locally constant", "locally log-linear")[settings.degree]
        facts = {
            "Method": f"{method}, Gaussian kernel" + ", with a jump along the diagonal" * settings.diagonal,
            "Support": " by ".join(f"({low:g}, {high:g})" for low, high in settings.support),
            "Bandwidth": RULES[settings.bandwidth] if isinstance(settings.bandwidth, str) else "as given",
        }
        smoothing = self._smoothing()
        notes = [
            "tail_mass is the probability that open intervals leave beyond the horizon, the last finite "
            "time. The data do not say where it lies, so estimates there are missing."
        ] * ("tail_mass" in smoothing)
        shown = (
            table.drop(columns=self._state.columns[1:])
            if self._engine._is_blank
            else table.rename(columns=self._headings())
        )
        return self._summary(table, facts, shown=shown, sections={"Smoothing": smoothing}, notes=notes)

    def _smoothing(self) -> pd.DataFrame:
        margins = self._margins(None, 1)
        groups = np.array([group for group, _, _ in margins])
        columns: dict[str, Any] = {"event": [k + 1 for _, _, k in margins]} if self._n_times > 1 else {}
        columns["bandwidth"] = [_bandwidth(density, k) for _, density, k in margins]
        columns["cells"] = [density.axes[k].n for _, density, k in margins]
        if any(density.tails[k] for _, density, k in margins):
            columns["horizon"] = [_horizon(density, k) for _, density, k in margins]
            columns["tail_mass"] = [_tail_mass(density, k) for _, density, k in margins]
        return keyed(
            self._groups.keys, groups, **columns, converged=[self._groups.fits[g].converged for g in groups]
        )


def _stack(readers: Sequence[Reader], density: GridDensity) -> Floats:
    return np.vstack([read(density) for read in readers])


def _known_quantiles(density: GridDensity, event: int, levels: Floats) -> Floats:
    return np.fmin(density.quantiles(event, levels), density.axes[event].high)


def _bandwidth(density: GridDensity, event: int) -> float:
    return density.axes[event].bandwidth


def _horizon(density: GridDensity, event: int) -> float:
    return density.axes[event].high if density.tails[event] else np.inf


def _tail_mass(density: GridDensity, event: int) -> float:
    return density.tail_mass(event) if density.tails[event] else 0.0

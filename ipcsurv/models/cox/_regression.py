"""What the models that maximise a partial likelihood share: ``tt()``, and the checks of proportionality."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from ipcsurv._options import learnt
from ipcsurv.inference import Variance
from ipcsurv.models.cox import _checks as checks
from ipcsurv.models.cox._diagnostics import Transform
from ipcsurv.models.cox._fit import CoxFit
from ipcsurv.models.duration import DurationRegression
from ipcsurv.report import TestResult, labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PartialLikelihoodRegression(DurationRegression):
    """The base of ``CoxPH`` and ``FineGray``, which have the options ``ties`` and ``tt``."""

    _cox: CoxFit = learnt()

    def ph_test(self, transform: Transform = "km", *, variance: Variance | None = None) -> TestResult:
        """Test proportional hazards: the score test for adding each covariate times g(t).

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"} or function
            The function g. ``"km"`` is one less the pooled, unweighted Kaplan-Meier curve.
        variance : str or engine, optional
            An engine other than the fit's. ``"model"`` gives R's ``cox.zph``.

        Returns
        -------
        TestResult
            The test of all terms together. Its ``table`` has a row for each term, and ``GLOBAL``. A term has
            a degree of freedom for each column, even a ``pspline()``, whose trend is not penalised.
        """
        return self._checks().ph_test(transform, self._resolve(variance))

    @labelled
    def plot_schoenfeld(
        self,
        term: str | None = None,
        ax: "Axes | None" = None,
        *,
        transform: Transform = "km",
        points: bool = True,
        label: str | None = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot scaled Schoenfeld residuals against time, and return the axes.

        The curve is their weighted cubic regression on g(t), with a band from the engine. Under proportional
        hazards it is flat.

        Parameters
        ----------
        term : str, optional
            A coefficient, by default the first, or any name that :meth:`ph_test` lists. For a term with
            several coefficients, or ``"GLOBAL"``, the curve is the multiple of its fitted effect, around one.
        ax : Axes, optional
            Where to draw.
        transform, variance
            As in :meth:`ph_test`.
        points : bool
            Show the residuals themselves.
        label : str, optional
            The curve's name in the legend.
        """
        return self._checks().plot(term, ax, transform, points, label, self._resolve(variance))

    def _checks(self) -> checks.Checks:
        return checks.Checks(self._cox, self._state, self.coef_.index, self._regression.estimable_terms)

    def _options_with(self, terms: Collection[str]) -> dict[str, Any]:
        tt, timed = self._fitted.tt, self._cox.time_terms
        if isinstance(tt, list | tuple) and len(tt) > 1:
            tt = [function for term, function in zip(timed, tt, strict=True) if term in terms]
        return {"tt": tt if set(timed) & set(terms) else None}

    def _require_fixed_covariates(self, what: str) -> None:
        self._cox.require_fixed_covariates(what)

    def _is_stepwise(self) -> bool:
        return True

    def _summary_facts(self) -> dict[str, str]:
        cox, options = self._cox, self._fitted
        lines = {"Ties": options.ties.capitalize()}
        if cox.strata is not None:
            lines["Strata"] = f"{cox.strata.n:,}"
        if cox.time_terms:
            functions = options.tt if isinstance(options.tt, list | tuple) else [options.tt]
            lines["tt(x)"] = "; ".join(getattr(function, "__name__", str(function)) for function in functions)
        return lines

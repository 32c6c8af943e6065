"""The lines of a summary that belong to Cox's model."""

from typing import Any

from ipcsurv.models.cox._fit import CoxFit
from ipcsurv.numerics import concordance, wald_p
from ipcsurv.report import TestResult


def facts(cox: CoxFit, options: Any) -> dict[str, str]:
    """Return the lines for the head of the summary."""
    lines = {"Ties": options.ties.capitalize()}
    if cox.strata is not None:
        lines["Strata"] = f"{cox.strata.n:,}"
    if cox.time_terms:
        functions = options.tt if isinstance(options.tt, list | tuple) else [options.tt]
        lines["tt(x)"] = "; ".join(getattr(function, "__name__", str(function)) for function in functions)
    if not cox.coefficients.maximum.converged and options.iter_max is not None:
        lines["Stopped"] = f"before the maximum, by iter_max={options.iter_max}"
    return lines


def concordance_note(cox: CoxFit) -> list[str]:
    """Return the concordance, where each row has one risk."""
    point, response = cox.coefficients.point, cox.response
    if cox.time_terms or not len(point.parameters):
        return []
    risk, strata = (
        point.model.linear_predictor(point.parameters),
        None if cox.strata is None else cox.strata.codes,
    )
    value = concordance(risk, response.left, response.right, point.weights, response.start, strata)
    return [f"Concordance = {value:.3f}"]


def penalty_notes(cox: CoxFit, ratio: float | None, engine: str) -> list[str]:
    """Describe the penalised terms, and test the likelihood ``ratio`` on the effective degrees of freedom."""
    assert cox.penalties is not None and cox.total_df is not None
    lines = [f"{term}: theta = {row.theta:.4g}, on {row.df:.2f} df" for term, row in cox.penalties.iterrows()]
    if len(cox.penalties) > (cox.frailties is not None):
        lines.append("A spline's coefficients mean little one by one. See plot_effect() and anova().")
    if engine == "model" and cox.coefficients.frailties and cox.coefficients.frailties.prior.estimated:
        lines.append(
            "Model-based errors take the frailty's variance as known, and so may be too small. "
            "Name the groups in cluster() too, to allow for its estimation."
        )
    if ratio is not None and (df := round(cox.total_df, 2)) > 0:
        test = TestResult(name="", statistic=ratio, df=df, p_value=wald_p(ratio, df, float("inf")))
        lines.append(f"Likelihood ratio test: {test._line()}")
    return lines

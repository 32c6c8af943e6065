"""What every estimator of a duration shares: it reads ``Surv()`` or ``Interval()``, and counts events."""

from collections.abc import Sequence

from ipcsurv._checks import count
from ipcsurv._types import Bools
from ipcsurv._warn import warn
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula import ModelFrame, Response
from ipcsurv.inference import Estimator


def one_response(frame: ModelFrame, name: str, kinds: Sequence[str] = ("right", "counting")) -> Response:
    """Return the formula's left side, if it is of a kind that the estimator ``name`` takes."""
    if len(frame.responses) != 1:
        raise FormulaError(f"{name} needs one Surv() on the left of the formula: 'Surv(time, event) ~ x'.")
    (response,) = frame.responses
    if response.kind == "interval" and "interval" not in kinds:
        raise FormulaError(
            f"{name} needs exact or right-censored times, but {response.label} is interval-censored. "
            "Use Turnbull for a curve, or ParametricPH or AFT for a regression."
        )
    if response.kind not in kinds:
        raise FormulaError(
            f"{name} cannot allow for the late entry in {response.label}. Use KaplanMeier, CoxPH or AFT."
        )
    return response


class DurationEstimator(Estimator):
    """The base of the estimators whose outcome is a duration. Their ``_fit`` also sets ``n_events_``."""

    def _one_response(self, frame: ModelFrame, kinds: Sequence[str] = ("right", "counting")) -> Response:
        return one_response(frame, type(self).__name__, kinds)

    def _count_events(self, is_event: Bools, response: Response, required: bool = True) -> None:
        """Set ``n_events_``. A fit that has none is refused if they are ``required``, and otherwise warns."""
        self.n_events_ = self._count(is_event)
        if self.n_events_:
            return
        fault = f"There are no events in {response.label}: all {count(self.n_, 'row')} used are censored."
        remedy = "Check the coding of the event, and any subset."
        if required:
            raise InputError(f"{fault} {remedy}")
        warn(f"{fault} The curve is flat, and its standard errors of zero mean nothing. {remedy}")

    def _informative(self, frame: ModelFrame) -> Bools | None:
        return frame.responses[0].status > 0 if frame.responses else None

    def _describe_outcome(self, frame: ModelFrame) -> dict[str, str]:
        return {"Event": "; ".join(each.event for each in frame.responses if each.event)}

    def _describe_rows(self) -> str:
        return f"{super()._describe_rows()}, {count(self.n_events_, 'event')}"

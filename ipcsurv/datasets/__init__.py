"""Example data. All of it is simulated."""

from ipcsurv.datasets._ageing_survey import ageing_survey
from ipcsurv.datasets._job_loss import job_loss_divorce
from ipcsurv.datasets._jobless import JoblessPanel, jobless_panel
from ipcsurv.datasets._jobless_survey import jobless_survey

__all__ = ["JoblessPanel", "ageing_survey", "job_loss_divorce", "jobless_panel", "jobless_survey"]

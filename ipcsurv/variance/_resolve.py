"""From ``variance=`` to an engine that has checked the sample."""

from dataclasses import dataclass

import numpy as np

from ipcsurv._checks import check_option, check_size
from ipcsurv._limits import MAX_COVARIANCES
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import VarianceError, VarianceWarning
from ipcsurv.survey import ReplicateDesign, SurveyDesign
from ipcsurv.variance._contract import BuiltIn, Engine, Statistic
from ipcsurv.variance._engines import Binder, IPCAdjusted, ModelBased, Naive, Robust
from ipcsurv.variance._replicate import Replicate
from ipcsurv.variance._sample import Sample, UnsuitedClusters

_BY_NAME: dict[str, BuiltIn] = {
    "model": ModelBased(),
    "robust": Robust(),
    "binder": Binder(),
    "naive": Naive(),
    "ipc": IPCAdjusted(),
    "projection": IPCAdjusted("projection"),
    # A name carries no seed, and the same call should give the same answer.
    "bootstrap": Replicate("bootstrap", random_state=0),
    "jackknife": Replicate("jackknife"),
    "replicate": Replicate(random_state=0),
}


@dataclass(frozen=True)
class _UserEngine(BuiltIn):
    """Holds a user's engine to the contract."""

    engine: Engine

    @property
    def name(self) -> str:
        return str(getattr(self.engine, "name", type(self.engine).__name__))

    def covariance(self, statistic: Statistic, sample: Sample) -> Floats:
        k = len(statistic.estimate)
        remedy = "Ask for fewer estimates, or give the engine a variances() method."
        check_size(f"The covariance matrix from {self.name}", k * k, MAX_COVARIANCES, remedy)
        return self._checked(self.engine.covariance(statistic, sample), (k, k))

    def variances(self, statistic: Statistic, sample: Sample) -> Floats:
        if not hasattr(self.engine, "variances"):
            return np.diag(self.covariance(statistic, sample))
        return self._checked(self.engine.variances(statistic, sample), statistic.estimate.shape)

    def _checked(self, result: Floats, shape: tuple[int, ...]) -> Floats:
        if np.shape(result) != shape:
            raise VarianceError(
                f"The engine {self.name} returned shape {np.shape(result)}, where {shape} is needed."
            )
        return np.asarray(result, dtype=float)

    def _check(self, sample: Sample) -> None:
        """A user's engine refuses a sample when it is called."""

    def _describe(self, sample: Sample) -> str:
        return "a user's engine"

    def _needs_influence(self) -> bool:
        return False


@dataclass(frozen=True)
class _NoErrors(BuiltIn):
    """What ``variance=False`` means: the estimates alone."""

    _is_blank = True

    @property
    def name(self) -> str:
        return "none"

    def covariance(self, statistic: Statistic, sample: Sample) -> Floats:
        return np.full(2 * statistic.estimate.shape, np.nan)

    def variances(self, statistic: Statistic, sample: Sample) -> Floats:
        return np.full(statistic.estimate.shape, np.nan)

    def _check(self, sample: Sample) -> None:
        """Any sample will do."""

    def _describe(self, sample: Sample) -> str:
        return "not computed"

    def _unit(self, sample: Sample) -> None:
        return None

    def _needs_influence(self) -> bool:
        return False


def resolve_engine(variance: object, sample: Sample, smooth: bool = True) -> BuiltIn:
    """Return the engine asked for. An estimator that is not ``smooth`` can use replicates alone."""
    if isinstance(variance, str):
        check_option("variance", variance, ("auto", *_BY_NAME))
        engine = _BY_NAME[_automatic(sample, smooth) if variance == "auto" else variance]
        if variance == "auto" and isinstance(engine, Naive):
            # With no dropout weights to be naive about, summaries name the engine that does the work.
            engine = engine._choose(sample)
    elif variance is False:
        engine = _NoErrors()
    elif isinstance(variance, type) or not isinstance(variance, Engine):
        raise VarianceError(
            "variance must be a name such as 'ipc', or an engine such as ipcsurv.variance.Replicate(n=200), "
            f"not {variance!r}."
        )
    else:
        engine = variance if isinstance(variance, BuiltIn) else _UserEngine(variance)
    if not smooth and engine._needs_influence():
        raise VarianceError(
            f"The {engine.name} engine does not suit this estimator, which has no influence values. "
            f"Use variance={_automatic(sample, smooth)!r}."
        )
    try:
        engine._check(sample)
    except UnsuitedClusters as error:
        raise VarianceError(f"{error}" + f" Or use variance={error.instead!r}." * smooth) from None
    if engine._unit(sample) == "design":
        _check_clusters(sample, smooth)
    return engine


def _check_clusters(sample: Sample, smooth: bool) -> None:
    if sample.clusters is None or not isinstance(sample.design, SurveyDesign):
        return
    psu = sample.design._psu_codes[sample.persons]
    home = np.zeros(sample.clusters.max() + 1, dtype=psu.dtype)
    home[sample.clusters] = psu
    if (home[sample.clusters] != psu).any():
        other = "use variance='robust'" if smooth else "leave cluster() out"
        warn(
            "Some cluster() spans several of the design's PSUs, and design-based engines use the PSUs alone. "
            f"Give that column to the design as psu=, or {other}.",
            VarianceWarning,
        )


def _automatic(sample: Sample, smooth: bool) -> str:
    if isinstance(sample.design, ReplicateDesign):
        return "replicate"
    return "bootstrap" if not smooth else "naive" if sample._dropout is None else "ipc"


def engines_to_compare(sample: Sample, smooth: bool = True) -> list[str]:
    """Name the engines that ``compare_variance`` shows unless told otherwise."""
    resampled = _automatic(sample, smooth=False)
    if not smooth:
        return [resampled]
    if sample._dropout is not None:
        return ["naive", "ipc", resampled]
    return [
        "model",
        "robust",
        *["binder"] * (sample.design is not None and resampled == "bootstrap"),
        resampled,
    ]

"""The parameters that every test and suite has."""

from dataclasses import dataclass, fields
from typing import Any

from exptests._calibration.bootstrappers import Bootstrapper, check_bootstrapper
from exptests._calibration.samplers import NullSampler
from exptests._calibration.statistic import Statistic
from exptests._data.censoring_transforms import CENSORING_TRANSFORMS, TOTAL_TIME
from exptests._parameters import check_choice, check_instance, check_number
from exptests._types import RandomState


@dataclass(kw_only=True, eq=False, repr=False)
class Settings:
    method: str = "auto"
    rate: float | None = None
    censoring: str = "auto"
    resolution: Any = "auto"
    rounding: str = "auto"
    censored_times: str = "auto"
    null_sampler: NullSampler | None = None
    bootstrapper: Bootstrapper | None = None
    random_state: RandomState = None


DEFAULTS = {field.name: field.default for field in fields(Settings)}


def _check_rate(settings: Settings, statistic: Statistic) -> None:
    check_number("rate", settings.rate)
    if blind := [part.name for part in statistic.parts if not part.traits.reads_scale]:
        raise ValueError(
            f"rate={settings.rate!r} cannot be tested by {blind[0]}, which ignores the scale of "
            "time: leave rate at None, or use HazardShapeTest, OmnibusTest, KolmogorovSmirnovTest, "
            "CramerVonMisesTest or AndersonDarlingTest, alone or as a suite's tests."
        )
    if settings.null_sampler is not None or settings.censoring not in ("auto", TOTAL_TIME):
        raise ValueError(
            "rate cannot be used with a null_sampler or a published censored form, which fit the "
            "rate: leave null_sampler and censoring at their defaults."
        )


def check_settings(settings: Settings, statistic: Statistic) -> None:
    check_choice("method", settings.method, ("auto", "bootstrap", "exact", "asymptotic"))
    check_choice("censoring", settings.censoring, ("auto", *CENSORING_TRANSFORMS))
    if settings.rate is not None:
        _check_rate(settings, statistic)
    if settings.null_sampler is not None:
        check_instance("null_sampler", settings.null_sampler, NullSampler, "ExponentialSampler()")
    check_bootstrapper(settings.bootstrapper)
    for part in statistic.parts:
        form = part.traits.censored
        if settings.censoring not in ("auto", TOTAL_TIME, *(form.names if form else ())):
            raise ValueError(
                f"censoring={settings.censoring!r} is not a form that {part.name} has: "
                "use 'total-time', which serves every test."
            )

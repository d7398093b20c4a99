"""How a test describes itself, so that a plan can be made for it.

A `Statistic` is the function of the sample, and its `Traits` are what is known of it, such as its
null distributions. `Settings` are the parameters that every test and suite has. Nothing here reads
data or chooses a method.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

import numpy as np

from exptests._data.censoring import (
    CENSORING_TRANSFORMS,
    TOTAL_TIME,
    CensoredBatch,
    CensoringTransform,
    Prepared,
)
from exptests._data.record import TieSensitivity
from exptests._exceptions import FitError
from exptests._parameter_checks import check_choice, check_instance, check_number
from exptests._resampling import policy
from exptests._resampling.bootstrappers import Bootstrapper, check_bootstrapper
from exptests._resampling.null_distributions import Distribution, Side, Tail
from exptests._resampling.samplers import NullSampler
from exptests._resampling.simulation import RaiseDraws
from exptests._types import Array, RandomState

# From the sample size to a centre and a spread, such that (statistic - centre) / spread has a
# proper limit distribution.
Scaling = Callable[[int], tuple[float, float]]


def unscaled(n: int) -> tuple[float, float]:
    """The `Scaling` of a statistic that has a proper limit as it stands."""
    return 0.0, 1.0


@dataclass(frozen=True)
class Limit:
    """A limit distribution in closed form, such as a normal or a chi-square.

    Attributes
    ----------
    distribution : the map from the sample size to the distribution.
    trusted_from : the sample size from which the test holds its level under it. Below, it warns.
    preferred_past : the sample size above which ``method="auto"`` takes it.
    """

    distribution: Callable[[int], Distribution]
    trusted_from: int = 100
    preferred_past: float = policy.MAX_FAILURES_TO_SIMULATE


@dataclass(frozen=True)
class CensoredForm:
    """A published statistic for censored samples, which weighs each failure.

    Attributes
    ----------
    names : the values of ``censoring`` that select it.
    statistic : the map from a censored batch to its values, shape (n_samples,).
    max_censored_share : the censored share above which it loses its size, and with it its power.
    needs_tail : whether it integrates over the unseen tail, which is large if a study stops early.
    side : the values that reject, if they are not those of the complete-sample statistic.
    limit : the map from the observed batch to its normal limit, if it has one.
    """

    names: tuple[str, ...]
    statistic: Callable[[CensoredBatch], Array]
    max_censored_share: float = 0.45
    needs_tail: bool = False
    side: Side | None = None
    limit: Callable[[CensoredBatch], Distribution] | None = None


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What a built-in test knows of its statistic. With the defaults, it is always simulated.

    Attributes
    ----------
    exact : the map from the sample size to its exact null distribution.
    limit : its limit distribution, if that has a closed form.
    scaling : its centre and spread, if it has a limit that must be simulated.
    censored : its published form for censored samples.
    transform : what prepares its input, if it reads more than lifetimes, as a model's score does.
    centre : the value from which an "absolute" tail measures distance.
    rises_with_hazard : whether a rising hazard makes it large; None if it has no direction.
    refuses_zero : whether a failure at time zero leaves it undefined, as a logarithm does.
    reads_scale : whether it can test a known rate, on times that are multiplied by that rate.
    allows_threshold : whether its null allows an age before which nothing fails.
    general : whether it is meant for any departure, so that its p-value includes the local checks.
    ties : the finest detail of a sample that it reads, which decides when rounding matters.
    single_precision : whether null draws may be evaluated in float32, which is twice as fast.
    max_samples : the largest sample that it takes, if its cost grows as n².
    check_size : raises an error if its parameters do not suit a sample of the given size.
    details : the map from the observed input to further fields of the result. One that is named
        "shape" is a function that names the kind of hazard which the data favour. That is reported
        as the driver too.
    """

    exact: Callable[[int], Distribution] | None = None
    limit: Limit | None = None
    scaling: Scaling | None = None
    censored: CensoredForm | None = None
    transform: CensoringTransform | None = None
    centre: float = 0.0
    rises_with_hazard: bool | None = None
    refuses_zero: bool = False
    reads_scale: bool = False
    allows_threshold: bool = False
    general: bool = False
    ties: TieSensitivity = TieSensitivity.WHOLE_SAMPLE
    single_precision: bool = False
    max_samples: int | None = None
    check_size: Callable[[int], None] = lambda n: None
    details: Callable[[Prepared], dict[str, Any]] = lambda data: {}


@dataclass(frozen=True, eq=False, kw_only=True)
class Statistic:
    """One test's statistic, or those of a suite's ``members``, which share their null draws.

    Attributes
    ----------
    name, label : the test's class, and the same with any parameters that are not at their default.
    evaluate : the map from a batch to its values, shape (n_samples,) or (n_samples, n_members),
        with NaN where one is undefined. Workers are sent this alone, so it must pickle.
    identity : a key that determines ``evaluate``, under which null draws are cached; None if that
        cannot be known.
    side : the values that reject, unless ``alternative`` names a direction of the hazard.
    min_samples : the fewest failures that it needs.
    members : a suite's statistics, by their labels.
    optional : whether members that the data leave undefined may be left out.
    raise_draws : for a general test, what its local checks make of a batch of null statistics.
    """

    name: str
    label: str
    evaluate: Callable[[Prepared], Array]
    identity: Hashable
    traits: Traits
    side: Side = "lower"
    alternative: str = "two-sided"
    min_samples: int = 0
    members: Mapping[Any, "Statistic"] = field(default_factory=dict)
    optional: bool = False
    raise_draws: RaiseDraws | None = None

    @property
    def parts(self) -> list["Statistic"]:
        """The single statistics: a suite's members, or else this one alone."""
        return list(self.members.values()) or [self]

    def tail(self, transform: CensoringTransform) -> Tail:
        """Return the values that reject, under the test's alternative and this transform."""
        rises, form = self.traits.rises_with_hazard, self.traits.censored
        if rises is not None and self.alternative != "two-sided":
            large_rejects = rises if self.alternative == "increasing" else not rises
            return Tail("upper" if large_rejects else "lower")
        side = form.side if form and transform.weighted else None
        return Tail(side or self.side, self.traits.centre)

    def check_size(self, n: int, noun: str = "observations", argument: str = "times") -> None:
        """Refuse a sample size that does not suit. ``noun`` and ``argument`` word the error."""
        name, max_samples = self.name, self.traits.max_samples
        if n < self.min_samples:
            advice = ""
            if noun == "events":
                advice = (
                    " The fit cannot be tested, but LifetimeModel('exponential') bounds the life "
                    "from any number of failures."
                )
            raise FitError(
                f"{argument} has too few {noun} ({n}): {name} needs at least {self.min_samples}."
                + advice
            )
        if max_samples is not None and n > max_samples:
            raise FitError(
                f"{argument} has {n:,} {noun}, past the limit of {max_samples:,} for {name}, "
                "whose cost grows as n²: use another test, such as HazardShapeTest."
            )
        self.traits.check_size(n)


def _evaluate_members(functions: list[Callable[[Prepared], Array]], prepared: Prepared) -> Array:
    return np.column_stack([evaluate(prepared) for evaluate in functions])


def suite_statistic(
    name: str, members: Mapping[Any, Statistic], optional: bool = False
) -> Statistic:
    """Return the statistic of a suite, which has a column for each member."""
    identities = tuple(member.identity for member in members.values())
    return Statistic(
        name=name,
        label=f"{name} of {len(members)} tests",
        evaluate=partial(_evaluate_members, [member.evaluate for member in members.values()]),
        identity=None if None in identities else identities,
        traits=Traits(ties=max(member.traits.ties for member in members.values())),
        members=members,
        optional=optional,
    )


@dataclass(kw_only=True, eq=False, repr=False)
class Settings:
    """The parameters that every test and suite has. `GoFTest` documents them."""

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
    """Refuse a known rate that the statistic or the other settings cannot test."""
    check_number("rate", settings.rate)
    if ignore_scale := [part.name for part in statistic.parts if not part.traits.reads_scale]:
        raise ValueError(
            f"rate={settings.rate!r} cannot be tested by {ignore_scale[0]}, which ignores the "
            "scale of time: leave rate at None, or use HazardShapeTest, OmnibusTest, "
            "KolmogorovSmirnovTest, CramerVonMisesTest or AndersonDarlingTest, alone or as a "
            "suite's tests."
        )
    if settings.null_sampler is not None or settings.censoring not in ("auto", TOTAL_TIME):
        raise ValueError(
            "rate cannot be used with a null_sampler or a published censored form, which fit the "
            "rate: leave null_sampler and censoring at their defaults."
        )


def check_settings(settings: Settings, statistic: Statistic) -> None:
    """Refuse settings that are not valid, or that some part of the statistic cannot take."""
    check_choice("method", settings.method, ("auto", "bootstrap", "exact", "asymptotic"))
    check_choice("censoring", settings.censoring, ("auto", *CENSORING_TRANSFORMS))
    if settings.rate is not None:
        _check_rate(settings, statistic)
    if settings.null_sampler is not None:
        check_instance("null_sampler", settings.null_sampler, NullSampler, "ExponentialSampler()")
    check_bootstrapper(settings.bootstrapper)
    for part in statistic.parts:
        form = part.traits.censored
        published_forms = form.names if form else ()
        if settings.censoring not in ("auto", TOTAL_TIME, *published_forms):
            raise ValueError(
                f"censoring={settings.censoring!r} is not a form that {part.name} has: "
                "use 'total-time', which serves every test."
            )

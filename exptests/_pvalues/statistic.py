"""How a test describes its statistic. Nothing here reads data or chooses a method.

The parameters that every test and suite has.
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
from exptests._types import Array, RandomState

# From n to (c, s), such that (statistic - c) / s has a proper limit.
Scaling = Callable[[int], tuple[float, float]]


def unscaled(n: int) -> tuple[float, float]:
    return 0.0, 1.0


@dataclass(frozen=True)
class Limit:
    """A normal or chi-square limit, the n from which it holds, and where "auto" takes it."""

    distribution: Callable[[int], Distribution]
    trusted_from: int = 100
    preferred_past: float = policy.MAX_FAILURES_TO_SIMULATE


@dataclass(frozen=True)
class CensoredForm:
    """A published statistic for censored samples, and the transforms that it goes with."""

    names: tuple[str, ...]
    statistic: Callable[[CensoredBatch], Array]
    # Past this censored share it loses its size, and with it its power.
    heaviest: float = 0.45
    # Whether it integrates over the unseen tail, which a study that stops early leaves large.
    needs_tail: bool = False
    side: Side | None = None
    limit: Callable[[CensoredBatch], Distribution] | None = None


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What a built-in test knows of its statistic. With none, the statistic is simulated."""

    exact: Callable[[int], Distribution] | None = None
    limit: Limit | None = None
    scaling: Scaling | None = None
    censored: CensoredForm | None = None
    # What prepares its input, if it reads more than lifetimes, as a model's score does.
    transform: CensoringTransform | None = None
    # Where an "absolute" tail measures from, and the direction of a test with an `alternative`.
    centre: float = 0.0
    rises_with_hazard: bool | None = None
    # Whether a failure at time zero leaves it undefined, as one that takes logarithms is.
    refuses_zero: bool = False
    # Whether it can test a known rate, on times that are multiplied by it.
    reads_scale: bool = False
    # Whether its null allows an age before which nothing fails.
    allows_threshold: bool = False
    # Whether it is meant for any departure, so that its verdict takes in the local checks too.
    general: bool = False
    ties: TieSensitivity = TieSensitivity.WHOLE_SAMPLE
    # Whether null draws may be evaluated in single precision, which is twice as fast.
    single_precision: bool = False
    max_samples: int | None = None
    # Refuses parameters that do not suit a sample of size n.
    check_size: Callable[[int], None] = lambda n: None
    # Further fields of the result. A "shape" names the hazard's shape, and is the driver too.
    details: Callable[[Prepared], dict[str, Any]] = lambda data: {}


@dataclass(frozen=True, eq=False, kw_only=True)
class Statistic:
    """One statistic, or several ``members`` that share their draws and give a column each."""

    name: str
    label: str
    # Of a batch, with NaN where it is undefined. Workers are sent this alone, so it must pickle.
    evaluate: Callable[[Prepared], Array]
    # What determines `evaluate`, or None if that cannot be known.
    identity: Hashable
    traits: Traits
    side: Side = "lower"
    alternative: str = "two-sided"
    min_samples: int = 0
    members: Mapping[Any, "Statistic"] = field(default_factory=dict)
    # Whether members that the data leave undefined may be left out.
    optional: bool = False

    @property
    def parts(self) -> list["Statistic"]:
        return list(self.members.values()) or [self]

    def tail(self, transform: CensoringTransform) -> Tail:
        rises, form = self.traits.rises_with_hazard, self.traits.censored
        if rises is not None and self.alternative != "two-sided":
            return Tail("upper" if (self.alternative == "increasing") == rises else "lower")
        side = form.side if form and transform.weighted else None
        return Tail(side or self.side, self.traits.centre)

    def check_size(self, n: int, noun: str = "observations", argument: str = "times") -> None:
        name, most = self.name, self.traits.max_samples
        if n < self.min_samples:
            raise FitError(
                f"{argument} has too few {noun} ({n}): {name} needs at least {self.min_samples}."
            )
        if most is not None and n > most:
            raise FitError(
                f"{argument} has {n:,} {noun}, past the limit of {most:,} for {name}, "
                "whose cost grows as n²: use another test, such as HazardShapeTest."
            )
        self.traits.check_size(n)


def _columns(functions: list[Callable[[Prepared], Array]], prepared: Prepared) -> Array:
    return np.column_stack([evaluate(prepared) for evaluate in functions])


def together(name: str, members: Mapping[Any, Statistic], optional: bool = False) -> Statistic:
    identities = tuple(member.identity for member in members.values())
    return Statistic(
        name=name,
        label=f"{name} of {len(members)} tests",
        evaluate=partial(_columns, [member.evaluate for member in members.values()]),
        identity=None if None in identities else identities,
        traits=Traits(ties=max(member.traits.ties for member in members.values())),
        members=members,
        optional=optional,
    )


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

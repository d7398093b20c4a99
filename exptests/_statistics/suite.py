"""The built-in tests: every class in this folder that the package imports.

Many tests on one set of null draws.
"""

import inspect
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

from exptests._parameter_checks import check_instance
from exptests._pvalues.statistic import DEFAULTS, Settings, Statistic, check_settings, together
from exptests._statistics import (
    edf,
    entropy,
    integral_transforms,
    likelihood_ratio,
    linear,
    moments,
    quantiles,
    residual_life,
)
from exptests._statistics import edf as weighted_edf
from exptests._statistics.base import GoFTest
from exptests._statistics.omnibus import OmnibusTest
from exptests._statistics.procedure import Procedure, describe

# The default suite. It is the papers' list, so it does not grow.
PAPER_TESTS: tuple[type[GoFTest], ...] = (
    residual_life.ConditionalMomentTest,
    residual_life.ConditionalMomentKernelTest,
    edf.KolmogorovSmirnovTest,
    edf.CramerVonMisesTest,
    residual_life.MeanResidualLifeKSTest,
    residual_life.MeanResidualLifeCvMTest,
    integral_transforms.EppsPulleyTest,
    weighted_edf.WeightedKSTest,
    weighted_edf.WeightedAndersonDarlingTest,
    linear.GiniTest,
    moments.ShapiroWilkTest,
    likelihood_ratio.CoxOakesTest,
    entropy.VasicekEntropyTest,
    integral_transforms.BaringhausHenzeTest,
    integral_transforms.HenzeMeintanisTest,
    integral_transforms.HenzeMeintanisLaplaceTest,
    quantiles.DeWetVenterTest,
    quantiles.WassersteinTest,
    quantiles.WeightedWassersteinTest,
    likelihood_ratio.SmoothTest,
    linear.SurvivalExtropyTest,
    moments.ZardashtTest,
    entropy.BaratpourRadTest,
    edf.FinkelsteinSchaferTest,
    entropy.CorreaEntropyTest,
    weighted_edf.AndersonDarlingTest,
)


def _descendants(kind: type) -> set[type[GoFTest]]:
    return {kind}.union(*map(_descendants, kind.__subclasses__()))


def all_tests() -> list[type[GoFTest]]:
    """The 48 test classes: the four papers' 26, 21 classical ones, and `HazardShapeTest`.

    They are in alphabetical order. `OmnibusTest`, which combines several, is not in the list.

    Examples
    --------
    >>> len(all_tests())
    48
    """
    ours = {k for k in _descendants(GoFTest) if k.__module__.startswith(f"{__package__}.")}
    # The examples of the base class define tests of their own.
    ours = {k for k in ours if k.__module__ not in (GoFTest.__module__, OmnibusTest.__module__)}
    return sorted((k for k in ours if not inspect.isabstract(k)), key=lambda k: k.__name__)


# These cannot change what a member's p-value means, so the suite's own simply prevail.
_OVERRIDABLE = ("bootstrapper", "random_state")


def name_tests(tests: Any) -> dict[Any, GoFTest]:
    """Read a dict or a list of tests or test classes; a repeated label gets a number."""
    if not isinstance(tests, Mapping | list | tuple) or not tests:
        raise ValueError(
            f"tests={tests!r} is not a list or dict with at least one test: "
            "give one such as [KolmogorovSmirnovTest(), GiniTest()]."
        )
    named: dict[Any, GoFTest] = {}
    for key, given in tests.items() if isinstance(tests, Mapping) else enumerate(tests):
        test = given() if isinstance(given, type) and issubclass(given, GoFTest) else given
        check_instance(f"tests[{key!r}]", test, GoFTest, "KolmogorovSmirnovTest()")
        label = key if isinstance(tests, Mapping) else describe(test)[0].label
        named[f"{label} #{key + 1}" if label in named else label] = test
    return named


def _member(test: GoFTest, rate: float | None) -> Statistic:
    test = copy(test)
    test.rate = rate
    return describe(test)[0]


@dataclass(eq=False, repr=False)
class GoFSuite(Procedure):
    """Many tests on one set of null draws, with p-values adjusted for having tried them all.

    Each test's raw p-value comes from the shared draws. The adjusted one is the step-down
    minimum-p of Westfall and Young (1993): the share of draws whose smallest p-value, among that
    test and the less significant ones, is as small. The smallest is the overall p-value.

    Parameters
    ----------
    tests : list of GoFTest, or dict from names to them, optional
        By default the papers' 26; any of those that the data leave undefined is left out with
        a warning. Give the other parameters, which are those of `GoFTest`, to the suite. If it
        leaves one at its default, it takes the value that its tests agree on. A suite always
        simulates.

    Attributes
    ----------
    result_ : SuiteResult

    Examples
    --------
    >>> from exptests import GiniTest, KolmogorovSmirnovTest, datasets
    >>> suite = GoFSuite([KolmogorovSmirnovTest(), GiniTest()], random_state=0)
    >>> suite.fit(datasets.load_bank_waiting()).result_.reject()
    True
    """

    tests: Sequence[GoFTest | type[GoFTest]] | Mapping[Any, GoFTest] | None = None

    def _describe(self) -> tuple[Statistic, Settings]:
        tests = name_tests(PAPER_TESTS if self.tests is None else self.tests)
        settings, given = Settings(), [describe(test)[1] for test in tests.values()]
        for name, default in DEFAULTS.items():
            values = [getattr(owner, name) for owner in (self, *given)]
            chosen = [value for value in values if repr(value) != repr(default)]
            if name not in _OVERRIDABLE and len(set(map(repr, chosen))) > 1:
                raise ValueError(
                    f"The suite and its tests disagree on {name} ({chosen}), but they share one "
                    "sample and one set of draws: set it on the suite alone."
                )
            setattr(settings, name, chosen[0] if chosen else default)
        members = {label: _member(test, settings.rate) for label, test in tests.items()}
        statistic = together("GoFSuite", members, optional=self.tests is None)
        check_settings(settings, statistic)
        if settings.method not in ("auto", "bootstrap"):
            raise ValueError(
                f"method={settings.method!r} does not apply to a suite, whose adjustment needs "
                "shared draws: use method='auto'."
            )
        return statistic, settings

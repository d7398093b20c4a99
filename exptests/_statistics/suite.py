"""Many tests at once: the lists of built-in tests, and the suite that runs any list of them."""

import inspect
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

from exptests._parameter_checks import check_instance
from exptests._pvalues.statistic import (
    DEFAULTS,
    Settings,
    Statistic,
    check_settings,
    suite_statistic,
)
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
    edf.WeightedKSTest,
    edf.WeightedAndersonDarlingTest,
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
    edf.AndersonDarlingTest,
)

# These cannot change what a member's p-value means, so the suite's own value simply prevails.
_OVERRIDABLE_SETTINGS = ("bootstrapper", "random_state")


def _descendants(base: type) -> set[type[GoFTest]]:
    return {base}.union(*map(_descendants, base.__subclasses__()))


def all_tests() -> list[type[GoFTest]]:
    """The 48 test classes: the four papers' 26, 21 classical ones, and `HazardShapeTest`.

    They are in alphabetical order. `OmnibusTest`, which combines several, is not in the list.

    Examples
    --------
    >>> len(all_tests())
    48
    """
    # The first of these modules holds base classes, and the tests that their examples define.
    excluded_modules = GoFTest.__module__, OmnibusTest.__module__
    built_in = [
        test
        for test in _descendants(GoFTest)
        if test.__module__.startswith(f"{__package__}.")
        and test.__module__ not in excluded_modules
        and not inspect.isabstract(test)
    ]
    return sorted(built_in, key=lambda test: test.__name__)


def name_tests(tests: object) -> dict[Any, GoFTest]:
    """Return the tests by their labels, from a dict or a list of tests or of their classes.

    A label that is repeated in a list gets the test's position, as in "GiniTest #2".
    """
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
        settings = _shared_settings([self, *(describe(test)[1] for test in tests.values())])
        members = {label: _statistic_at_rate(test, settings.rate) for label, test in tests.items()}
        statistic = suite_statistic("GoFSuite", members, optional=self.tests is None)
        check_settings(settings, statistic)
        if settings.method not in ("auto", "bootstrap"):
            raise ValueError(
                f"method={settings.method!r} does not apply to a suite, whose adjustment needs "
                "shared draws: use method='auto'."
            )
        return statistic, settings


def _shared_settings(candidates: list[Settings]) -> Settings:
    """Return for each setting the first value that is not its default, and refuse a conflict.

    The suite's own settings come first among the ``candidates``, and then its tests'.
    """
    shared: dict[str, Any] = {}
    for name, default in DEFAULTS.items():
        values = [getattr(settings, name) for settings in candidates]
        given = [value for value in values if repr(value) != repr(default)]
        if name not in _OVERRIDABLE_SETTINGS and len(set(map(repr, given))) > 1:
            raise ValueError(
                f"The suite and its tests disagree on {name} ({given}), but they share one "
                "sample and one set of draws: set it on the suite alone."
            )
        shared[name] = given[0] if given else default
    return Settings(**shared)


def _statistic_at_rate(test: GoFTest, rate: float | None) -> Statistic:
    """Return the statistic that the test has under the suite's ``rate``, without changing it."""
    test = copy(test)
    test.rate = rate
    return describe(test)[0]

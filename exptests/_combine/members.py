"""Name a collection of tests, and evaluate them on one batch."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from exptests._base import GoFTest
from exptests._checks import check_instance
from exptests._data.treatments import Prepared
from exptests._types import Array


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
        label = key if isinstance(tests, Mapping) else test._label
        named[f"{label} #{key + 1}" if label in named else label] = test
    return named


def evaluate_together(tests: Sequence[GoFTest], prepared: Prepared) -> Array:
    return np.column_stack([test._evaluate(prepared) for test in tests])

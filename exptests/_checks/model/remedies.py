"""The other curves that a number could take in a formula.

Choose the times at which an effect is allowed to change.

For each kind of fault, the calls that could fix it, in the user's own names.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from exptests._checks.model import added_terms as kind
from exptests._checks.model import fit_call as changes
from exptests._checks.model.fit_call import (
    Call,
    Factors,
    Remedy,
    first_that_runs,
    likeliest,
    refit,
    with_terms,
)
from exptests._checks.model.observed_checks import CheckRow, ObservedChecks
from exptests._data.columns import read_frame
from exptests._data.follow_up import PERIOD
from exptests._design.covariate_guards import is_function_of_time
from exptests._design.formulas import made_a_factor, written
from exptests._design.matrix import Term, by_variables
from exptests._design.outcome_guards import suggests_logarithm
from exptests._distributions.registry import COMMON_DISTRIBUTIONS, DISTRIBUTIONS
from exptests._models.fit_model import COX
from exptests._models.fitted_model import FittedModel
from exptests._models.score_test import Martingales
from exptests._types import Array

# A number with no more values than this is taken as groups.
FEW_VALUES = 5
_SPLINE = "try a natural spline"


def as_argument(code: str) -> str:
    """Return a factor as it is written inside a call."""
    if code[0] == "{":
        return f"({code[1:-1]})"
    return code[1:] if code.startswith("I(") else code


def square_of(code: str) -> str:
    return f"I({as_argument(code)}**2)"


def other_curves(
    variable: str, values: Array, factor: str, width: int, levels_off: bool
) -> Iterator[tuple[str, ...]]:
    """Yield the words for each other curve, and then its terms.

    The first is the safest. The model has the ``variable`` as this ``factor``, with ``width``
    coefficients in all.
    """
    n_values, is_plain = np.unique(values).size, as_argument(factor) == variable
    lowest = -np.inf if suggests_logarithm(variable) else values.min()
    has_many_values = n_values > max(FEW_VALUES, width + 2)
    spline = _SPLINE + " with more freedom" * (width > 1)
    if has_many_values:
        yield spline, f"ns({variable}, {width + 2})"
    if width == 1:
        # A parabola would turn back where the effect only levels off.
        if not (levels_off and has_many_values):
            yield "try adding its square", factor, square_of(factor)
        if not is_plain:
            yield f"try a straight line in {variable}", variable
        elif lowest > 0:
            yield "try its logarithm", f"np.log({variable})"
        elif lowest == 0:
            yield "try the logarithm of one more than it", f"np.log1p({variable})"
        if is_plain and lowest >= 0:
            yield "try its square root", f"np.sqrt({variable})"
    if not has_many_values:
        yield "try it as a factor", f"C({variable})"
        return
    if lowest > 0:
        yield f"{_SPLINE} on a log scale", f"ns(np.log({variable}), {width + 2})"
    for df in (width + 4, width + 7):
        yield spline, f"ns({variable}, {df})"


_MOST_CUTS = 4
# Each period keeps this share of the failures, and this number of them for each coefficient.
_LEAST_SHARE, _FEWEST_FAILURES = 0.08, 10
# In chi-square, what a cut after the first must gain for each coefficient.
_WORTH_A_CUT = 5.0
_MOST_CANDIDATES = 100


def round_between(value: float, low: float, high: float) -> float:
    """Return the roundest number near ``value`` that is at least ``low`` and under ``high``."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    found = next((number for number in rounded if low <= number < high), float(low))
    return int(found) if found.is_integer() else found


def _best_partitions(gains: Array) -> list[tuple[float, list[int]]]:
    """Return the largest total gain with 1, 2, ... cuts, and their places, by dynamic programming.

    ``gains[i, j]`` is that of one period from place i to place j.
    """
    totals, found = gains[0], []
    paths: list[list[int]] = [[] for _ in gains]
    for _ in range(_MOST_CUTS):
        through = totals[:, None] + gains
        totals, last = through.max(axis=0), through.argmax(axis=0)
        paths = [[*paths[place], int(place)] for place in last]
        found.append((float(totals[-1]), paths[-1]))
    return [partition for partition in found if np.isfinite(partition[0])]


def choose_cuts(fits: Martingales, columns: list[int]) -> list[list[float]]:
    """Return sets of times at which these columns' effect may change: the best, then simpler ones.

    They best fit a step function to the Schoenfeld residuals, whose sums are the score process.
    """
    f = fits.x[:, columns]
    (times, shares, _), failures = fits.time_points(), fits.failures(f)
    spreads = np.sqrt(np.sum(failures.counts[:, None] * failures.f**2, axis=0))
    process = fits.process(f)[0] / np.where(spreads > 0, spreads, np.inf)
    places = np.unique(np.searchsorted(shares, np.linspace(0, 1, _MOST_CANDIDATES + 1)[1:-1]))
    places = np.append(places[places < times.size - 1], times.size - 1)
    share, score = np.append(0.0, shares[places]), np.vstack([0 * process[0], process[places]])
    widths = share - share[:, None]
    least = min(max(_LEAST_SHARE, _FEWEST_FAILURES * len(columns) / failures.counts.sum()), 0.3)
    squares = np.sum((score - score[:, None]) ** 2, axis=-1)
    partitions = _best_partitions(np.where(widths >= least, squares / widths, -np.inf))
    if not partitions:
        return []
    merits = [gain - _WORTH_A_CUT * len(columns) * len(path) for gain, path in partitions]

    def cut_at(place: int) -> float:
        # It may move past a few failures to be a round number.
        own = places[place - 1]
        first, last = np.searchsorted(shares, shares[own] + np.array([-0.01, 0.01]))
        return round_between(
            times[own], times[first], times[min(max(last, own + 1), times.size - 1)]
        )

    chosen = partitions[int(np.argmax(merits)) :: -1]
    # Failures that are recorded at 0 cannot have a period of their own.
    found = (sorted({cut for cut in map(cut_at, path) if cut > 0}) for _, path in chosen)
    return [cuts for cuts in found if cuts]


_STRONGEST = 5
# The findings whose remedies are fitted, and the rows that this may take over all of them. Further
# fits of a large table would take longer than its check, and are seldom refused.
_MOST_TRIED, _MOST_ROWS_TO_TRY = 10, 50_000


class Remedies:
    """The remedies for one model's findings.

    ``model`` is what ``call`` gave, and ``observed`` has its checks.
    """

    def __init__(self, call: Call, model: FittedModel, observed: ObservedChecks) -> None:
        self._call, self._model, self._observed, self._terms = call, model, observed, observed.terms
        self._record = model.record

    def of(self, row: CheckRow, place: int | None) -> Remedy | None:
        """Return a remedy for this row's fault, or None if none can be fitted.

        ``place`` is the row's among the findings to act on, from 0; None if it is not one. The
        first gets the best of its candidates, and the next ones the first that can be fitted.
        """
        check = row.check
        if check.kind == kind.DISTRIBUTION:
            return self._other_distributions()
        by_kind: dict[str, Callable[..., Iterator[Remedy]]] = {
            kind.PROPORTIONAL: self._varying_effects,
            kind.COMMON_SHAPE: self._shapes,
            kind.FORM: partial(self._curves, levels_off=row.fault.levels_off),
            kind.LINK: self._richer_models,
            kind.INTERACTION: self._products,
        }
        candidates = by_kind[kind.COMMON_SHAPE if check.of_shape else check.kind](*check.terms)
        if place is None or place >= min(_MOST_TRIED, _MOST_ROWS_TO_TRY // self._record.n_rows):
            return next(candidates, None)
        are_rivals = place == 0 and check.kind in (kind.FORM, kind.LINK)
        return (likeliest if are_rivals else first_that_runs)(candidates, self._model)

    @cached_property
    def _frame(self) -> pd.DataFrame:
        return read_frame(self._call.X)

    def _adding(self, *terms: Factors) -> Call:
        return with_terms(self._call, [*(term.factors for term in self._terms), *terms])

    def _without(self, *labels: str) -> Call:
        """Return the call without any term that uses one of these columns."""
        rest = [term.factors for term in self._terms if term.variables.isdisjoint(labels)]
        return with_terms(self._call, rest)

    def _only_column(self, term: Term) -> pd.Series | None:
        """Return the one column of the user's table that a term is made of, if there is one."""
        return self._frame.get(min(term.variables)) if len(term.variables) == 1 else None

    def _groups_of(self, term: Term) -> str | None:
        """Return the label of the term's column, if that has levels which could be fitted apart."""
        if (values := self._only_column(term)) is None:
            return None
        is_number = values.dtype.kind in "iufm" and not made_a_factor(term.name, str(values.name))
        return None if is_number and values.nunique() > FEW_VALUES else str(values.name)

    def _other_distributions(self) -> Remedy:
        words, code = "compare the other distributions", [*self._call.setup]
        models = None if self._call.model in COMMON_DISTRIBUTIONS else "all"
        code.append(self._call.expression("ModelComparison", models))
        if self._terms and self._record.upper is None:
            words += ", or use the Cox model, which assumes none"
            code.append(self._call.as_cox().expression())
        return Remedy(words, code, [])

    def _varying_effects(self, term: Term) -> Iterator[Remedy]:
        call, label = self._call, self._groups_of(term)
        if self._record.upper is None:
            strata = [*map(str, call.strata), label]
            rest = [other.factors for other in self._terms if not other.variables <= set(strata)]
            if label is not None and rest:
                stratified = replace(with_terms(call.as_cox(), rest), strata=tuple(strata))
                model = "" if call.model == COX else " a Cox model"
                yield refit(f"stratify{model} by it", stratified)
            yield from self._periods(term)
        if call.model != COX:
            yield from self._separate_shapes(term)

    def _periods(self, term: Term) -> Iterator[Remedy]:
        earlier, call = self._earlier_cuts(), self._adding()
        words = "let it differ between periods" + " in a Cox model" * (call.model != COX)
        for cuts in choose_cuts(self._observed.scorers[False].fits, term.columns):
            at: list[Any] = sorted({*cuts, *(earlier or [])})
            if self._record.unit is not None:
                at = [f"{np.format_float_positional(cut, trim='-')} days" for cut in at]
            yield changes.split(words, call, term.factors, at, again=earlier is not None)

    def _earlier_cuts(self) -> list[float] | None:
        """Return the times at which the rows have been split into periods already, if they have."""
        periods, record = self._frame.get(PERIOD), self._record
        if periods is None or len(periods) != record.n_rows:
            return None
        if not is_function_of_time(periods, record):
            return None
        ends = np.sort(pd.Series(record.times).groupby(periods.to_numpy()).max())[:-1]
        return [round_between(end, end, np.nextafter(end, np.inf)) for end in ends]

    def _shapes(self, term: Term) -> Iterator[Remedy]:
        # A number has no groups to fit apart, and halves would each keep some of the fault.
        can_split = self._record.upper is None and self._observed.model.proportional_hazards
        if can_split and self._groups_of(term) is None:
            yield from self._periods(term)
        yield from self._separate_shapes(term)

    def _separate_shapes(self, term: Term) -> Iterator[Remedy]:
        for part in self._terms if term.is_product else ():
            if not part.is_product and part.variables < term.variables:
                yield from self._separate_shapes(part)
        if (label := self._groups_of(term)) is not None:
            yield changes.apart("fit its groups apart", self._without(label), [label])
        if (values := self._only_column(term)) is None or values.dtype.kind not in "iuf":
            return
        levels = np.unique(values)
        if 2 < levels.size <= FEW_VALUES:
            # In a life test, another mechanism of failure sets in at the highest stress.
            yield changes.below("leave out its highest level", self._call, values.name, levels[-1])
        elif levels.size > FEW_VALUES:
            low, middle, high = np.quantile(values, [0.45, 0.5, 0.55])
            cut = round_between(middle, low, high)
            yield changes.apart("fit its low and high values apart", self._call, [values.name], cut)

    def _curves(self, term: Term, levels_off: bool) -> Iterator[Remedy]:
        """Yield other curves, each in place of all those in the term's variable."""
        alike = by_variables(self._terms)[term.variables]
        column, factor = self._only_column(term), term.factors[0]
        if column is not None and column.dtype.kind in "iuf":
            variable, values = written(str(column.name)), column.to_numpy(dtype=np.float64)
        elif term.width == 1:
            variable, values = as_argument(factor), self._model.matrix[:, term.columns[0]]
        else:
            return
        old, width = [t.factors[0] for t in alike], sum(t.width for t in alike)
        for words, first, *rest in other_curves(variable, values, factor, width, levels_off):
            terms = [tuple(first if f in old else f for f in t.factors) for t in self._terms]
            place = terms.index((first,)) + 1
            terms[place:place] = [(further,) for further in rest]
            yield refit(words, with_terms(self._call, terms))

    def _richer_models(self) -> Iterator[Remedy]:
        single = [term for term in self._terms if not term.is_product]
        strongest = sorted(single, key=self._observed.strength.__getitem__)[-_STRONGEST:]
        single = [term for term in single if term in strongest]
        products = [
            a.factors + b.factors
            for a, b in combinations(single, 2)
            if not a.variables & b.variables
        ]
        squares = [
            (square_of(term.factors[0]),)
            for term in single
            if sum(other.variables == term.variables for other in self._terms) == term.width == 1
            and np.unique(self._model.matrix[:, term.columns[0]]).size > 2
        ]
        present = {frozenset(term.factors) for term in self._terms}
        products = [term for term in products if frozenset(term) not in present]
        for words, terms in (
            ("squares and products", squares + products if squares and products else []),
            ("products", products),
            ("squares", squares),
        ):
            if terms:
                yield refit(f"add the {words} of the strongest terms", self._adding(*terms))
        if self._call.model != COX:
            for name in COMMON_DISTRIBUTIONS:
                if name != self._call.model and not (other := DISTRIBUTIONS[name]).memoryless:
                    yield refit(f"try the {other.name} model", replace(self._call, model=name))

    def _products(self, first: Term, second: Term) -> Iterator[Remedy]:
        if second.indicators is None:
            yield refit(
                f"add {first.name}:{second.name}", self._adding(first.factors + second.factors)
            )
            if (label := self._groups_of(second) or self._groups_of(first)) is not None:
                words = f"fit the groups of {label} apart"
                yield changes.apart(words, self._without(label), [label])
            return
        strata = list(map(str, self._call.strata))
        by_stratum = [
            first.factors + tuple(f"C({written(c)})" for c in some)
            for k in range(len(strata))
            for some in combinations(strata, k + 1)
        ]
        yield refit("give it a coefficient in each", self._adding(*by_stratum))
        yield changes.apart("fit them apart", replace(self._without(*strata), strata=()), strata)

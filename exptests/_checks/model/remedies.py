"""The remedies for a model's faults: changes to the user's call, in the user's own names.

`Remedies` lists the candidates for each category of check, and picks one. Two searches serve it:
for the other curves that a numeric covariate could take, and for the times at which an effect may
change.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd

from exptests._checks.model.added_terms import (
    COMMON_SHAPE,
    DISTRIBUTION,
    FORM,
    INTERACTION,
    LINK,
    PROPORTIONAL,
)
from exptests._checks.model.fit_call import (
    Factors,
    FitCall,
    Remedy,
    best_fitting,
    first_that_runs,
    suggest_call,
    suggest_periods,
    suggest_rows_below,
    suggest_separate_fits,
    with_terms,
)
from exptests._checks.model.observed_checks import CheckRow, ObservedChecks
from exptests._data.columns import read_frame
from exptests._data.follow_up import PERIOD
from exptests._design.covariate_guards import is_function_of_time
from exptests._design.formulas import is_made_categorical, label_as_code
from exptests._design.matrix import Term, by_variables
from exptests._design.outcome_guards import suggests_logarithm
from exptests._distributions.registry import COMMON_DISTRIBUTIONS, DISTRIBUTIONS
from exptests._models.fit_model import COX
from exptests._models.fitted_model import FittedModel
from exptests._models.score_test import Martingales
from exptests._resampling import policy
from exptests._types import Array
from exptests._work.host import cached_property

# A numeric column with at most this many values is taken as groups.
_MAX_VALUES_AS_GROUPS = 5
# A wrong link is met with the squares and products of at most this many terms, the strongest.
_MAX_TERMS_EXPANDED = 5

# The cuts between periods, and the number of times among which they are sought.
_MAX_CUTS, _N_CANDIDATE_CUTS = 4, 100
# Each period keeps this share of the failures, and this number of them for each coefficient.
_MIN_SHARE_PER_PERIOD, _MIN_FAILURES_PER_COEFFICIENT = 0.08, 10
# What a cut after the first must gain in chi-square, for each coefficient.
_MIN_GAIN_PER_CUT = 5.0


class Remedies:
    """The remedies for one model's findings.

    ``model`` is what ``call`` gave, and ``observed`` has its checks.
    """

    def __init__(self, call: FitCall, model: FittedModel, observed: ObservedChecks) -> None:
        self._call, self._model, self._observed = call, model, observed
        self._terms, self._record = observed.terms, model.record

    def choose(self, row: CheckRow, rank: int | None) -> Remedy | None:
        """Return a remedy for this row's fault, or None if none can be fitted.

        ``rank`` is the row's among the findings to act on, from 0, and None if it is not one. The
        first gets the best of its candidates, where those are fits to the same rows, and the next
        ones the first that can be fitted. Any other row gets its first candidate untried.
        """
        check = row.check
        if check.category == DISTRIBUTION:
            return self._for_distribution()
        by_category: dict[str, Callable[..., Iterator[Remedy]]] = {
            PROPORTIONAL: self._for_varying_effect,
            COMMON_SHAPE: self._for_varying_shape,
            FORM: partial(self._for_form, levels_off=row.fault.levels_off),
            LINK: self._for_link,
            INTERACTION: self._for_interaction,
        }
        candidates = by_category[COMMON_SHAPE if check.tests_shape else check.category](
            *check.terms
        )
        n_refitted = min(
            policy.MAX_FINDINGS_REFITTED, policy.MAX_ROWS_REFITTED // self._record.n_rows
        )
        if rank is None or rank >= n_refitted:
            return next(candidates, None)
        if rank == 0 and check.category in (FORM, LINK):
            return best_fitting(candidates, self._model)
        return first_that_runs(candidates, self._model)

    # The candidates for each category of check, in order of preference.

    def _for_distribution(self) -> Remedy:
        call, words = self._call, "compare the other distributions"
        models = None if call.model in COMMON_DISTRIBUTIONS else "all"
        code = [*call.setup, call.expression("ModelComparison", models)]
        if self._terms and self._record.upper is None:
            words += ", or use the Cox model, which assumes none"
            code.append(call.as_cox().expression())
        return Remedy(words, code, [])

    def _for_varying_effect(self, term: Term) -> Iterator[Remedy]:
        call, label = self._call, self._grouping_label(term)
        # The Cox model does not take interval-censored times.
        if self._record.upper is None:
            strata = (*call.strata_names, label)
            rest = [other.factors for other in self._terms if not other.variables <= set(strata)]
            if label is not None and rest:
                words = "stratify by it" if call.model == COX else "stratify a Cox model by it"
                yield suggest_call(words, replace(with_terms(call.as_cox(), rest), strata=strata))
            yield from self._periods(term)
        if call.model != COX:
            yield from self._separate_shapes(term)

    def _for_varying_shape(self, term: Term) -> Iterator[Remedy]:
        # A continuous covariate has no groups to fit apart, and its halves would each keep some of
        # the fault. So periods come first.
        can_split = self._record.upper is None and self._observed.model.proportional_hazards
        if can_split and self._grouping_label(term) is None:
            yield from self._periods(term)
        yield from self._separate_shapes(term)

    def _for_form(self, term: Term, levels_off: bool) -> Iterator[Remedy]:
        """Yield other curves, each in place of all the model's terms in the same variable."""
        column, factor = self._only_column(term), term.factors[0]
        if column is not None and column.dtype.kind in "iuf":
            variable, values = label_as_code(str(column.name)), column.to_numpy(dtype=np.float64)
        elif term.width == 1:
            variable, values = _as_argument(factor), self._model.matrix[:, term.columns[0]]
        else:
            return
        same_variable = by_variables(self._terms)[term.variables]
        old_factors = [other.factors[0] for other in same_variable]
        width = sum(other.width for other in same_variable)
        for words, first, *further in _other_curves(variable, values, factor, width, levels_off):
            # The curve's first factor replaces the old ones in products too.
            terms = [
                tuple(first if code in old_factors else code for code in other.factors)
                for other in self._terms
            ]
            after_first = terms.index((first,)) + 1
            terms[after_first:after_first] = [(code,) for code in further]
            yield suggest_call(words, with_terms(self._call, terms))

    def _for_link(self) -> Iterator[Remedy]:
        main_effects = [term for term in self._terms if not term.is_product]
        by_strength = sorted(main_effects, key=self._observed.strengths.__getitem__)
        strongest = [term for term in main_effects if term in by_strength[-_MAX_TERMS_EXPANDED:]]
        in_model = {frozenset(term.factors) for term in self._terms}
        products = [
            first.factors + second.factors
            for first, second in combinations(strongest, 2)
            if not first.variables & second.variables
            and frozenset(first.factors + second.factors) not in in_model
        ]
        squares: list[Factors] = [
            (_square_of(term.factors[0]),) for term in strongest if self._is_linear(term)
        ]
        expansions = {
            "squares and products": squares + products if squares and products else [],
            "products": products,
            "squares": squares,
        }
        for noun, terms in expansions.items():
            if terms:
                yield suggest_call(f"add the {noun} of the strongest terms", self._adding(*terms))
        if self._call.model == COX:
            return
        for name in COMMON_DISTRIBUTIONS:
            if name != self._call.model and not (other := DISTRIBUTIONS[name]).memoryless:
                yield suggest_call(f"try the {other.name} model", replace(self._call, model=name))

    def _for_interaction(self, first: Term, second: Term) -> Iterator[Remedy]:
        if second.indicators is not None:
            yield from self._for_effect_by_stratum(first)
            return
        product = first.factors + second.factors
        yield suggest_call(f"add {first.name}:{second.name}", self._adding(product))
        if (label := self._grouping_label(second) or self._grouping_label(first)) is not None:
            words = f"fit the groups of {label} apart"
            yield suggest_separate_fits(words, self._without(label), [label])

    def _for_effect_by_stratum(self, term: Term) -> Iterator[Remedy]:
        strata = self._call.strata_names
        products = [
            term.factors + tuple(f"C({label_as_code(label)})" for label in subset)
            for size in range(1, len(strata) + 1)
            for subset in combinations(strata, size)
        ]
        yield suggest_call("give it a coefficient in each", self._adding(*products))
        unstratified = replace(self._without(*strata), strata=())
        yield suggest_separate_fits("fit them apart", unstratified, strata)

    def _periods(self, term: Term) -> Iterator[Remedy]:
        """Yield Cox models in which the term has a coefficient for each period of follow-up."""
        existing_cuts, call = self._existing_cuts(), self._adding()
        words = "let it differ between periods"
        if call.model != COX:
            words += " in a Cox model"
        on_calendar_time = self._observed.scorers[False].fits
        for new_cuts in _choose_cuts(on_calendar_time, term.columns):
            cuts = sorted({*new_cuts, *(existing_cuts or [])})
            in_days = [f"{np.format_float_positional(cut, trim='-')} days" for cut in cuts]
            at = cuts if self._record.unit is None else in_days
            yield suggest_periods(words, call, term.factors, at, existing_cuts is not None)

    def _separate_shapes(self, term: Term) -> Iterator[Remedy]:
        """Yield fits to subsets of the rows, within which the term varies less or not at all."""
        if term.is_product:
            for main_effect in self._terms:
                if not main_effect.is_product and main_effect.variables < term.variables:
                    yield from self._separate_shapes(main_effect)
        if (label := self._grouping_label(term)) is not None:
            yield suggest_separate_fits("fit its groups apart", self._without(label), [label])
        if (column := self._only_column(term)) is None or column.dtype.kind not in "iuf":
            return
        levels = np.unique(column)
        if levels.size > _MAX_VALUES_AS_GROUPS:
            low, median, high = np.quantile(column, [0.45, 0.5, 0.55])
            words, cut = "fit its low and high values apart", _round_between(median, low, high)
            yield suggest_separate_fits(words, self._call, [column.name], cut)
        elif levels.size > 2:
            # In a life test, another mechanism of failure sets in at the highest stress.
            words = "leave out its highest level"
            yield suggest_rows_below(words, self._call, column.name, levels[-1])

    # The user's formula and table.

    @cached_property
    def _frame(self) -> pd.DataFrame:
        return read_frame(self._call.X)

    def _adding(self, *terms: Factors) -> FitCall:
        """Return the call with its formula written out, and these terms added."""
        return with_terms(self._call, [*(term.factors for term in self._terms), *terms])

    def _without(self, *labels: str) -> FitCall:
        """Return the call without any term that uses one of these columns."""
        rest = [term.factors for term in self._terms if term.variables.isdisjoint(labels)]
        return with_terms(self._call, rest)

    def _only_column(self, term: Term) -> pd.Series | None:
        """Return the one column of the user's table that a term is made of, if there is one."""
        return self._frame.get(min(term.variables)) if len(term.variables) == 1 else None

    def _grouping_label(self, term: Term) -> str | None:
        """Return the label of the term's column, if that has levels which could be fitted apart."""
        if (column := self._only_column(term)) is None:
            return None
        label = str(column.name)
        is_numeric = column.dtype.kind in "iufm" and not is_made_categorical(term.name, label)
        return None if is_numeric and column.nunique() > _MAX_VALUES_AS_GROUPS else label

    def _is_linear(self, term: Term) -> bool:
        """Say whether the term is its variable's only column, and has over two values."""
        n_terms = sum(other.variables == term.variables for other in self._terms)
        if n_terms > 1 or term.width != 1:
            return False
        return np.unique(self._model.matrix[:, term.columns[0]]).size > 2

    def _existing_cuts(self) -> list[float] | None:
        """Return the times at which the rows have been split into periods already, if they have."""
        periods, record = self._frame.get(PERIOD), self._record
        if periods is None or len(periods) != record.n_rows:
            return None
        if not is_function_of_time(periods, record):
            return None
        ends = np.sort(pd.Series(record.times).groupby(periods.to_numpy()).max())[:-1]
        return [_round_between(end, end, np.nextafter(end, np.inf)) for end in ends]


# The other curves that a numeric covariate could take.


def _as_argument(factor: str) -> str:
    """Return a formula's factor as it is written inside a call: I(a + b) becomes (a + b)."""
    if factor.startswith("{"):
        return f"({factor[1:-1]})"
    return factor[1:] if factor.startswith("I(") else factor


def _square_of(factor: str) -> str:
    return f"I({_as_argument(factor)}**2)"


def _other_curves(
    variable: str, values: Array, factor: str, width: int, levels_off: bool
) -> Iterator[tuple[str, ...]]:
    """Yield each other curve as its description followed by its factors, the safest first.

    The model has the ``variable`` as this ``factor``, with ``width`` coefficients in all.
    """
    is_untransformed = _as_argument(factor) == variable
    # A variable that is a logarithm already gets no logarithm or root.
    lowest = -np.inf if suggests_logarithm(variable) else values.min()
    has_many_values = np.unique(values).size > max(_MAX_VALUES_AS_GROUPS, width + 2)
    spline = "try a natural spline with more freedom" if width > 1 else "try a natural spline"
    if has_many_values:
        yield spline, f"ns({variable}, {width + 2})"
    if width == 1:
        # A parabola would turn back where the effect only levels off.
        if not (levels_off and has_many_values):
            yield "try adding its square", factor, _square_of(factor)
        if not is_untransformed:
            yield f"try a straight line in {variable}", variable
        elif lowest > 0:
            yield "try its logarithm", f"np.log({variable})"
        elif lowest == 0:
            yield "try the logarithm of one more than it", f"np.log1p({variable})"
        if is_untransformed and lowest >= 0:
            yield "try its square root", f"np.sqrt({variable})"
    if not has_many_values:
        yield "try it as a factor", f"C({variable})"
        return
    if lowest > 0:
        yield "try a natural spline on a log scale", f"ns(np.log({variable}), {width + 2})"
    for df in (width + 4, width + 7):
        yield spline, f"ns({variable}, {df})"


# The times at which an effect may change.


def _choose_cuts(fits: Martingales, columns: list[int]) -> list[list[float]]:
    """Return sets of times at which these columns' effect may change: the best, then simpler ones.

    They best fit a step function to the Schoenfeld residuals, whose sums are the score process. A
    period that holds a share w of the failures, and in which the standardised process moves by U,
    gains U² / w in chi-square.
    """
    f = fits.x[:, columns]
    times, share_failed, _ = fits.time_points()
    failures = fits.failures(f)
    spreads = np.sqrt(np.sum(failures.counts[:, None] * failures.f**2, axis=0))
    process = fits.process(f)[0] / np.where(spreads > 0, spreads, np.inf)

    # A period may end at a quantile of the failure times, or at the last time. Boundary 0 is the
    # origin, and boundary i is the time at ends[i - 1].
    last = times.size - 1
    ends = np.unique(np.searchsorted(share_failed, np.linspace(0, 1, _N_CANDIDATE_CUTS + 1)[1:-1]))
    ends = np.append(ends[ends < last], last)
    share = np.append(0.0, share_failed[ends])
    score = np.vstack([np.zeros(len(columns)), process[ends]])
    widths = share - share[:, None]
    squares = np.sum((score - score[:, None]) ** 2, axis=-1)
    share_needed = _MIN_FAILURES_PER_COEFFICIENT * len(columns) / failures.counts.sum()
    min_width = min(max(_MIN_SHARE_PER_PERIOD, share_needed), 0.3)
    partitions = _best_partitions(np.where(widths >= min_width, squares / widths, -np.inf))
    if not partitions:
        return []

    def rounded_time(boundary: int) -> float:
        # A cut may move past 1% of the failures to be a round number.
        end = ends[boundary - 1]
        low, high = np.searchsorted(share_failed, share_failed[end] + np.array([-0.01, 0.01]))
        return _round_between(times[end], times[low], times[min(max(high, end + 1), last)])

    penalty = _MIN_GAIN_PER_CUT * len(columns)
    best = int(np.argmax([gain - penalty * len(boundaries) for gain, boundaries in partitions]))
    choices = []
    for _, boundaries in reversed(partitions[: best + 1]):
        # Failures that are recorded at 0 cannot have a period of their own.
        if cuts := sorted({cut for cut in map(rounded_time, boundaries) if cut > 0}):
            choices.append(cuts)
    return choices


def _best_partitions(gains: Array) -> list[tuple[float, list[int]]]:
    """Return the largest total gain with 1, 2, ... cuts, and those cuts, by dynamic programming.

    ``gains[i, j]`` is that of one period from boundary i to boundary j, or -inf if it is too short.
    """
    # The best total from the origin to each boundary, and the cuts on the way there.
    totals = gains[0]
    paths: list[list[int]] = [[] for _ in gains]
    partitions = []
    for _ in range(_MAX_CUTS):
        by_last_cut = totals[:, None] + gains
        totals, last_cuts = by_last_cut.max(axis=0), by_last_cut.argmax(axis=0)
        paths = [[*paths[cut], int(cut)] for cut in last_cuts]
        if np.isfinite(totals[-1]):
            partitions.append((float(totals[-1]), paths[-1]))
    return partitions


def _round_between(value: float, low: float, high: float) -> float:
    """Return ``value`` to the fewest digits that leave it at least ``low`` and under ``high``."""
    roundings = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    rounded = next((number for number in roundings if low <= number < high), float(low))
    return int(rounded) if rounded.is_integer() else rounded

"""The candidate remedies for a model's faults: other models of the same table.

`Remedies` lists the candidates for each category of check, in *tiers*. Those of the first tier keep
the kind of model, and every effect that it estimates. A later tier gives up the distribution, or
for strata an effect. No remedy drops a row. Two searches serve it: for the other curves that a
numeric covariate could take, and for the times at which an effect may change.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from exptests._checks.model.added_terms import DISTRIBUTION, FORM, INTERACTION, LINK
from exptests._checks.model.fit_call import FitCall, LabelledFit
from exptests._checks.model.observed_checks import CheckRow, ObservedChecks
from exptests._data.columns import read_frame
from exptests._design.formulas import FormulaError, is_made_categorical, label_as_code
from exptests._design.matrix import Term, by_variables
from exptests._design.outcome_guards import suggests_logarithm
from exptests._distributions.registry import COMMON_DISTRIBUTIONS, DISTRIBUTIONS
from exptests._exceptions import FitError
from exptests._messages import warnings_suppressed
from exptests._models.fit_model import COX
from exptests._models.score_test import Martingales
from exptests._types import Array
from exptests._work.host import cached_property

# A term of a formula as the text of its factors, such as ("age", "C(stage)").
Factors = tuple[str, ...]

# The distributions that a remedy may take: those with a fit that is quick and regular.
_OTHER_DISTRIBUTIONS = *COMMON_DISTRIBUTIONS, "gompertz", "spline-1", "spline-2", "spline-3"
# A numeric column with at most this many values is taken as groups.
_MAX_VALUES_AS_GROUPS = 5
# A wrong link is met with at most this many squares and products.
_MAX_TERMS_ADDED = 10

# Cuts are ages, so they are sought with the scorer whose time is not rescaled.
_CALENDAR_TIME = False
# The cuts between periods, and the number of times among which they are sought.
_MAX_CUTS, _N_CANDIDATE_CUTS = 4, 100
# Each period keeps this share of the failures, and this number of them for each coefficient.
_MIN_SHARE_PER_PERIOD, _MIN_FAILURES_PER_COEFFICIENT = 0.08, 10
# What a cut after the first must gain in chi-square, for each coefficient.
_MIN_GAIN_PER_CUT = 5.0


class Remedy(NamedTuple):
    """Another call of ``fit``, with the ``words`` that finish a finding's first sentence."""

    words: str
    call: FitCall


class Remedies:
    """The candidate remedies for the findings of one ``fit``, whose checks are ``observed``."""

    def __init__(self, fit: LabelledFit, observed: ObservedChecks) -> None:
        self._fit, self._observed = fit, observed
        self._call, self._model = fit.call, fit.model
        self._terms = [term for term in observed.terms if not term.is_strata]
        self._ancillary_terms = [term for term in fit.terms() if term.parameter]
        # The Cox model does not take interval-censored times.
        self._can_be_cox = bool(self._terms) and fit.model.record.upper is None

    def tiers(self, row: CheckRow) -> Iterator[Iterable[Remedy]]:
        """Yield the tiers of candidates for a row's fault. Within a tier, the safest come first."""
        category, terms = row.check.category, row.check.terms
        if category == DISTRIBUTION:
            if fixed := self._call.fixed:
                names = " and ".join(fixed)
                yield [Remedy(f"estimate {names} from the data", replace(self._call, fixed=None))]
            yield self._other_distributions(_OTHER_DISTRIBUTIONS)
            if self._can_be_cox:
                yield [Remedy("use the Cox model, which assumes none", self._as_cox())]
        elif category == FORM:
            yield self._for_form(terms[0], row.fault.levels_off)
        elif category == LINK:
            yield self._for_link()
        elif category == INTERACTION:
            yield self._for_interaction(*terms)
        else:
            yield from self._for_varying_effect(terms[0], row.check.tests_shape)

    # The candidates for each category of check.

    def _other_distributions(self, names: Iterable[str]) -> Iterator[Remedy]:
        """Yield those that can take the model's options. The Weibull stands for the exponential."""
        call = self._call
        for name in names:
            other = DISTRIBUTIONS[name]
            has_parameters = set(call.ancillary or ()) <= set(other.ancillary_names)
            takes_periods = other.proportional_hazards or not call.periods
            if name != call.model and has_parameters and takes_periods and not other.memoryless:
                yield Remedy(f"try the {other.name} model", call.with_model(name))

    def _for_varying_effect(self, term: Term, in_shape: bool) -> Iterator[Iterable[Remedy]]:
        """Yield the tiers for an effect that changes with time, or that changes the shape."""
        if term.is_strata:
            yield self._other_distributions(_OTHER_DISTRIBUTIONS)
            if self._can_be_cox:
                yield [Remedy("use the Cox model, whose strata may have any shape", self._as_cox())]
            return
        periods, shapes = self._own_periods(term), self._own_shapes(term)
        yield chain(shapes, periods) if in_shape else chain(periods, shapes)
        if not self._can_be_cox:
            return
        if self._call.model != COX:
            yield self._periods_in_cox_model(term)
        if (label := self._grouping_label(term)) is not None:
            strata = (*self._call.strata_names, label)
            rest = [other for other in self._terms if not other.variables <= set(strata)]
            call = replace(self._as_cox(self._with_terms(rest)), strata=strata)
            words = "stratify by it" if self._call.model == COX else "stratify a Cox model by it"
            yield [Remedy(f"{words}, at the price of its own effect", call)]

    def _own_shapes(self, term: Term) -> Iterator[Remedy]:
        """Yield models in which the term also acts on one other parameter, or on them all."""
        call, distribution = self._call, DISTRIBUTIONS.get(self._call.model)
        if distribution is None or distribution.kinked or call.periods:
            return
        if distribution.memoryless:
            call, distribution = call.with_model("weibull"), DISTRIBUTIONS["weibull"]
        names = distribution.ancillary_names
        added = [other.factors for other in self._margins(term)]
        for chosen in dict.fromkeys([*((name,) for name in names), tuple(names)]):
            ancillary = dict(call.ancillary or {})
            for name in chosen:
                before = [
                    other.factors for other in self._ancillary_terms if other.parameter == name
                ]
                ancillary[name] = _formula([*before, *added])
            what = f"{chosen[0]} parameter" if len(chosen) == 1 else "other parameters"
            model = "" if call.model == self._call.model else f"{distribution.name} model's "
            yield Remedy(
                f"let the {model}{what} depend on it",
                replace(call, ancillary=ancillary, fixed=None),
            )

    def _own_periods(self, term: Term) -> Iterator[Remedy]:
        """Yield the same model with a coefficient for each period, if it can have those."""
        distribution = self._model.distribution
        if self._model.proportional_hazards and not (distribution and distribution.kinked):
            fits = self._observed.scorers[_CALENDAR_TIME].fits
            for cuts in _choose_cuts(fits, term.columns):
                yield Remedy("let it differ between periods", self._with_periods(term, cuts))

    def _periods_in_cox_model(self, term: Term) -> Iterator[Remedy]:
        try:
            with warnings_suppressed():
                inputs, model = self._as_cox().fit()
        except (FitError, FormulaError):
            return
        same = (other for other in inputs.columns.terms() if other.variables == term.variables)
        for cuts in _choose_cuts(model.scorers()[_CALENDAR_TIME].fits, next(same).columns):
            call = self._as_cox(self._with_periods(term, cuts))
            yield Remedy("let it differ between periods in a Cox model", call)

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
            yield Remedy(words, replace(self._adding(), formula=_formula(terms)))

    def _for_link(self) -> Iterator[Remedy]:
        """Yield the model with one more square or product at a time, the most needed first."""
        added: list[Factors] = []
        for term in self._squares_and_products()[:_MAX_TERMS_ADDED]:
            added.append(term)
            yield Remedy(f"add {_formula(added)}", self._adding(*added))
        if self._call.model != COX:
            yield from self._other_distributions(COMMON_DISTRIBUTIONS)

    def _squares_and_products(self) -> list[Factors]:
        """Return those that the model lacks, in order of the departure that each would mend."""
        try:
            checks = ObservedChecks(self._fit.problem, self._terms, [FORM, INTERACTION], None, ())
        except FitError:
            return []
        terms: list[Factors] = []
        for row in sorted(checks.rows(), key=lambda row: -row.departure.size):
            first, *second = row.check.terms
            if second:
                terms.append(first.factors + second[0].factors)
            elif self._is_linear(first):
                terms.append((_square_of(first.factors[0]),))
        return list(dict.fromkeys(terms))

    def _for_interaction(self, first: Term, second: Term) -> Iterator[Remedy]:
        if not second.is_strata:
            product = first.factors + second.factors
            yield Remedy(f"add {first.name}:{second.name}", self._adding(product))
            return
        strata = self._call.strata_names
        products = [
            term.factors + tuple(f"C({label_as_code(label)})" for label in subset)
            for size in range(1, len(strata) + 1)
            for subset in combinations(strata, size)
            for term in self._margins(first)
        ]
        yield Remedy("give it a coefficient in each", self._adding(*products))

    # The user's formula and table.

    @cached_property
    def _frame(self) -> pd.DataFrame:
        return read_frame(self._call.X)

    def _margins(self, term: Term) -> list[Term]:
        """Return the term, after those of the model that it contains: what it gets, they need."""
        return [other for other in self._terms if set(other.factors) <= set(term.factors)]

    def _with_terms(self, terms: list[Term], *further: Factors) -> FitCall:
        """Return the call that has only these of the model's terms, and any ``further`` ones."""
        periods = {_key(term): self._cuts_of(term) for term in terms if term.copies}
        formula = _formula([*(term.factors for term in terms), *further])
        return replace(self._call, formula=formula, periods=periods or None)

    def _adding(self, *terms: Factors) -> FitCall:
        """Return the call with its formula written out, and these terms added."""
        return self._with_terms(self._terms, *terms)

    def _with_periods(self, term: Term, cuts: list[float]) -> FitCall:
        """Return the call in which the term's effect may also change at these cuts."""
        call = self._adding()
        added = {_key(other): self._cuts_of(other, *cuts) for other in self._margins(term)}
        return replace(call, periods={**(call.periods or {}), **added})

    def _cuts_of(self, term: Term, *further: float) -> list[Any]:
        """Return a term's cuts and any ``further`` ones, as the user would type them."""
        # Ten digits leave out any floating-point noise.
        starts = *self._model.roles.starts[list(term.copies)], *further
        cuts = sorted({float(f"{cut:.10g}") for cut in starts})
        if self._model.record.unit is None:
            return [int(cut) if cut.is_integer() else cut for cut in cuts]
        return [f"{np.format_float_positional(cut, trim='-')} days" for cut in cuts]

    def _as_cox(self, call: FitCall | None = None) -> FitCall:
        return replace((call or self._adding()).with_model(COX), ancillary=None)

    def _only_column(self, term: Term) -> pd.Series | None:
        """Return the one column of the user's table that a term is made of, if there is one."""
        return self._frame.get(min(term.variables)) if len(term.variables) == 1 else None

    def _grouping_label(self, term: Term) -> str | None:
        """Return the label of the term's column, if that has levels which could be strata."""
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


def _formula(terms: Iterable[Factors]) -> str:
    """Return the formula of these terms, without any repeated term or factor."""
    distinct = {frozenset(term): tuple(dict.fromkeys(term)) for term in terms}
    return " + ".join(map(":".join, distinct.values())) or "1"


def _key(term: Term) -> str:
    """Return a term's key in ``periods``: its columns, which still name it if its curve changes."""
    if len(term.variables) == 1:
        return min(term.variables)
    return ":".join(map(label_as_code, sorted(term.variables))) or term.name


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
        cut = _round_between(times[end], times[low], times[min(max(high, end + 1), last)])
        # A period cannot end at 0, though failures may be recorded there.
        return cut or float(times[1] / 2)

    penalty = _MIN_GAIN_PER_CUT * len(columns)
    best = int(np.argmax([gain - penalty * len(boundaries) for gain, boundaries in partitions]))
    return [sorted(set(map(rounded_time, cuts))) for _, cuts in reversed(partitions[: best + 1])]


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

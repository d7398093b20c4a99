"""For each kind of fault, the calls that could fix it, in the user's own names."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from exptests._data.follow_up import PERIOD
from exptests._data.tables import read_frame
from exptests._design.formulas.formula_text import made_a_factor, written
from exptests._design.suspects.leaks import is_function_of_time
from exptests._design.terms import Term, by_variables
from exptests._diagnosis import directions as kind
from exptests._diagnosis.advice import changes
from exptests._diagnosis.advice.changes import Factors, Remedy, refit, with_terms
from exptests._diagnosis.advice.other_curves import FEW_VALUES, as_argument, other_curves, square_of
from exptests._diagnosis.advice.periods import choose_cuts, round_between
from exptests._diagnosis.advice.trials import first_that_runs, likeliest
from exptests._diagnosis.check_rows import CheckRow
from exptests._diagnosis.fit_call import Call
from exptests._diagnosis.observed_checks import ObservedChecks
from exptests._fitting.fit_model import COX
from exptests._fitting.fitted_model import FittedModel
from exptests._lifetimes.registry import COMMON_DISTRIBUTIONS, DISTRIBUTIONS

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

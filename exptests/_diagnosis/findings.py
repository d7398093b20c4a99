"""Each check's fault in plain words, with its direction."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from exptests._calibration.problem import Problem
from exptests._diagnosis import directions as kind
from exptests._diagnosis.directions import AddedTerm, Block
from exptests._fitting.fitted_model import FittedModel
from exptests._numerics.products import product
from exptests._numerics.rows import dot
from exptests._results.report import shape_in_words
from exptests._scores.score_test import Scorer, Scores, best_order
from exptests._types import Array

# A slope or an effect under this share of another is plainly the smaller.
_MUCH_LESS = 0.6
_LEVELS_OFF = "Its effect levels off at high values."


class Fault(NamedTuple):
    """A fault in words.

    ``claim`` is a sentence without its full stop, and ``direction`` is any further ones.
    """

    claim: str
    direction: str = ""

    @property
    def levels_off(self) -> bool:
        return self.direction == _LEVELS_OFF


class _Alternative(NamedTuple):
    """A check's best order, fitted by one Newton step, on the standardised covariates."""

    check: AddedTerm
    f: Array
    added: Array
    coef: Array
    # Whether the first order has most of the evidence.
    simple: bool


def fault_sought(check: AddedTerm, model: str) -> str:
    """Return the fault that a check looks for, as a clause."""
    first, second, *_ = *(term.name for term in check.terms), "", ""
    how = "differs between the strata of" if check.between_strata else "depends on"
    return {
        kind.DISTRIBUTION: f"the lifetimes depart from the {model} distribution",
        kind.PROPORTIONAL: f"the effect of {first} changes with time",
        kind.COMMON_SHAPE: f"the shape of the distribution changes with {first}",
        kind.FORM: f"the effect of {first} needs another curve",
        kind.LINK: "the risk departs from the linear predictor",
        kind.INTERACTION: f"the effect of {first} {how} {second}",
    }[check.kind]


def distribution_fault(problem: Problem) -> Fault:
    assert problem.model is not None
    shape = shape_in_words(problem.shape, True) if problem.record.is_simple_sample else ""
    return Fault(f"The lifetimes do not follow the {problem.model.name} distribution", shape)


def _low_middle_high(x: Array, counts: Array) -> Array:
    """Return three rows: one near each end of the bulk of x, and one halfway between them."""
    distinct, first, where = np.unique(x, return_index=True, return_inverse=True)
    low, high = np.searchsorted(np.cumsum(np.bincount(where, counts)) / counts.sum(), [0.05, 0.95])
    middle = np.abs(distinct - distinct[[low, high]].mean()).argmin().clip(1, distinct.size - 2)
    return np.asarray(first[[min(low, middle - 1), middle, max(high, middle + 1)]])


class Findings:
    def __init__(self, problem: Problem, model: FittedModel, scorer: Scorer) -> None:
        self._problem, self._model, self._scorer = problem, model, scorer
        self._coef = model.coef * model.spread
        with np.errstate(all="ignore"):
            _, shares, time_basis = scorer.fits.time_points()
        self._early_and_late = time_basis[np.searchsorted(shares, [0.15, 0.85])]

    def of(self, block: Block, scores: Scores) -> list[Fault]:
        if block.checks[0].kind == kind.DISTRIBUTION:
            return [distribution_fault(self._problem)]
        orders = np.arange(scores.kept.shape[-1]) // block.step
        used = orders <= best_order(scores.components, scores.kept, block.step)[1][..., None]
        added, change = (part[0] for part in self._scorer.step(scores, used))
        gains = (scores.components**2 * used)[0]
        simple = 2 * gains[:, : block.step].sum(axis=1) >= gains.sum(axis=1)
        f = block.values(self._scorer.fits).reshape(len(self._model.x), len(gains), -1)
        words: dict[str, Callable[[_Alternative], Fault]] = {
            kind.PROPORTIONAL: self._over_time,
            kind.COMMON_SHAPE: self._shape,
            kind.FORM: self._form,
            kind.LINK: self._link,
            kind.INTERACTION: self._interaction,
        }
        return [
            words[kind.COMMON_SHAPE if check.of_shape else check.kind](
                _Alternative(check, f[:, i], added[i], self._coef + change[i], simple[i])
            )
            for i, check in enumerate(block.checks)
        ]

    def _over_time(self, found: _Alternative) -> Fault:
        columns = found.check.terms[0].columns
        added = found.added.reshape(-1, len(columns))
        effects = found.coef[columns] + self._early_and_late[:, 1 : 1 + len(added)] @ added
        by_unit = product(found.f, effects.T)
        (early, both), (_, late) = product(by_unit.T * self._model.counts, by_unit)
        if not found.simple:
            how = "changes with time, and not steadily"
        elif both < -_MUCH_LESS * max(early, late) / 2:
            how = "reverses with time, so the hazards cross"
        else:
            how = "fades with time" if late < early else "grows with time"
        return Fault(f"The effect of {found.check.name} {how}")

    def _high(self, found: _Alternative, position: int = 0) -> str:
        """Say in words where a term of one column is large."""
        term = found.check.terms[position]
        column = term.columns[0]
        label, values = self._model.labels[column], self._model.values[:, column]
        if not term.is_product and (level := re.fullmatch(r"(.+)\[T\.(.+)\]", label)):
            return " is ".join(level.groups())
        low, high = values.min(), values.max()
        return f"{label} is {high:g}" if np.isin(values, [low, high]).all() else f"{label} is high"

    def _shape(self, found: _Alternative) -> Fault:
        name = found.check.name
        how = f"The shape of the distribution changes with {name}"
        if found.simple and found.check.terms[0].width == 1:
            more = "less" if found.added[0] > 0 else "more"
            how = f"Lifetimes are {more} spread out, in proportion, where {self._high(found)}"
        return Fault(how)

    def _form(self, found: _Alternative) -> Fault:
        (term,), model = found.check.terms, self._model
        if len(term.columns) > 1 or found.check.has_company:
            return Fault(f"The curve in {term.name} is too stiff")
        column = term.columns[0]
        x = model.x[:, column]
        curve = found.coef[column] * x + dot(found.f, found.added)
        rows = _low_middle_high(x, model.counts)
        low, high = np.diff(curve[rows]) / np.diff(x[rows])
        rises = np.abs(np.diff(curve[rows]))
        how = "Its effect bends more than once."
        if low * high < 0 and rises.min() > 0.25 * rises.max():
            how = f"The risk is {'lowest' if low < 0 else 'highest'} at middle values."
        elif abs(high) < _MUCH_LESS * abs(low):
            how = _LEVELS_OFF
        elif abs(low) < _MUCH_LESS * abs(high):
            how = "Its effect is steeper at high values."
        elif found.simple:
            how = f"Its effect curves {'upwards' if high > low else 'downwards'}."
        return Fault(f"{term.name} is not linear", how)

    def _link(self, found: _Alternative) -> Fault:
        if not found.simple:
            return Fault("The risk does not rise with the linear predictor as the model says")
        when = "sooner" if found.added[0] > 0 else "later"
        return Fault(f"Units at the ends of the predicted risk fail {when} than the model expects")

    def _interaction(self, found: _Alternative) -> Fault:
        first, second = (term.name for term in found.check.terms)
        if found.check.between_strata:
            return Fault(f"The effect of {first} differs between the strata of {second}")
        claim = f"The effect of {first} depends on {second}"
        if found.added.size > 1:
            return Fault(claim)
        when = "sooner" if found.added[0] > 0 else "later"
        where = " and ".join(self._high(found, position) for position in (0, 1))
        return Fault(claim, f"Where {where}, units fail {when} than the model expects.")

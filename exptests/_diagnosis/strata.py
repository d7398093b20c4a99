"""A Cox model's strata as a factor, to ask whether an effect differs between them."""

import numpy as np

from exptests._data.sample import failed
from exptests._design.terms import Term
from exptests._fitting.fitted_model import FittedModel

# A stratum with fewer independent failures tells too little of its own effect.
_FEWEST_FAILURES = 10
_MOST_LEVELS = 20


def strata_factor(model: FittedModel, labels: tuple[str, ...]) -> tuple[Term | None, list[str]]:
    """Return the strata as a factor, unless too small, and a sentence for what that leaves out."""
    if not labels:
        return None, []
    assert model.strata is not None
    strata, failing = model.strata[model.rows], np.flatnonzero(failed(model.sample))
    if model.clusters is not None:
        failing = failing[np.unique(strata[failing] + 1j * model.clusters[failing], True)[1]]
    failures = np.bincount(strata[failing])
    large = np.argsort(-failures, kind="stable")[:_MOST_LEVELS]
    large = np.sort(large[failures[large] >= _FEWEST_FAILURES])
    n_others, name = np.count_nonzero(failures) - large.size, ", ".join(labels)
    # The first large stratum is the reference, unless the others together can be.
    levels = large if failures.sum() - failures[large].sum() >= _FEWEST_FAILURES else large[1:]
    untried = []
    if n_others > 1 or (n_others and not levels.size):
        which = f"the {n_others:,} smallest" if levels.size else "the"
        noun = "clusters with a failure" if model.record.clustered else "failures"
        untried.append(
            f"Whether an effect differs between {which} strata of {name}: only the {_MOST_LEVELS} "
            f"largest are told apart, and each needs {_FEWEST_FAILURES} {noun}."
        )
    if not levels.size:
        return None, untried
    indicators = (strata[:, None] == levels) * 1.0
    return Term(name, [], frozenset(labels), indicators=indicators), untried

"""Where a model check's law falls short. The studies measure by how much."""

from collections.abc import Callable

import numpy as np

from exptests._data.record import Record
from exptests._diagnosis.likelihoods import Likelihood
from exptests._warnings import CalibrationWarning

# On grouped times the scores' variance is estimated, which takes more failures.
_LIMIT_EVENTS, _GROUPED_LIMIT_EVENTS, _GROUPED_LIMIT_SUPPORT = 100, 500, 15
_EVENTS_PER_COEFFICIENT = 5
# With less support, one failure carries a direction. Up to so many units, refits are the remedy.
_LONE_FAILURE, _REFIT_UNITS = 2, 1500
_FEW_CLUSTERS, _UNEQUAL_WEIGHTS = 30, 1.5


def limit_doubts(
    n_events: int, likelihood: Likelihood, support: Callable[[], float]
) -> tuple[Warning, ...]:
    """Why the scores' normal limit is not to be trusted here, if it is not."""
    grouped = likelihood.grouped
    needed = _GROUPED_LIMIT_EVENTS if grouped else _LIMIT_EVENTS
    needed = max(needed, _EVENTS_PER_COEFFICIENT * len(likelihood.labels))
    can_refit = likelihood.counts.sum() <= _REFIT_UNITS
    if n_events < needed:
        cause = f"it holds from about {needed:,} events, and there are {n_events:,}"
    elif support() < (_GROUPED_LIMIT_SUPPORT if grouped else _LONE_FAILURE * can_refit):
        cause = "some check rests on few failures, as with a rare level or a skewed covariate"
    else:
        return ()
    text = f"The scores' normal limit may not hold its level here: {cause}. Use method='auto'."
    return (CalibrationWarning(text),)


def limit_notes(support: float) -> tuple[str, ...]:
    if support >= _LONE_FAILURE:
        return ()
    return (
        "Some check rests on one or two failures, as with a rare level, so the normal law is "
        "approximate: it rejects up to 7% of true models. method='bootstrap' is slow, but holds.",
    )


def _effective_clusters(record: Record) -> float:
    """Kish's number of equal clusters, by their weighted failures."""
    sizes = record.weights * record.events * (1.0 if record.sampling is None else record.sampling)
    if record.groups is not None:
        sizes = np.bincount(record.groups, sizes)
        return float(sizes.sum() ** 2 / np.sum(sizes**2))
    return float(sizes.sum() ** 2 / np.sum(sizes**2 / record.weights.clip(1)))


def cluster_doubts(record: Record) -> tuple[Warning, ...]:
    texts, noun = [], "clusters" if record.clustered else "units"
    if (n := _effective_clusters(record)) < _FEW_CLUSTERS:
        remedy = "gather more, or leave out the weights if they depend on the covariates alone"
        if record.clustered:
            remedy = "gather more, or make the cluster a factor or a stratum in place of groups"
        texts.append(
            f"There are too few {noun}: by their failures they count as {n:.0f} of equal weight, "
            f"and the level holds from about {_FEW_CLUSTERS}. The checks then miss much, so do not "
            f"take a large p-value as support: {remedy}."
        )
    return tuple(map(CalibrationWarning, texts))


def weight_notes(record: Record) -> tuple[str, ...]:
    if record.sampling is None or record.events.all():
        return ()
    failed, alive = (record.sampling[rows].mean() for rows in (record.events, ~record.events))
    if max(failed / alive, alive / failed) < _UNEQUAL_WEIGHTS:
        return ()
    return (
        "The weights differ between failures and survivors, so the level is approximate: a 5% "
        "check rejects about 5% to 7.5% of true models.",
    )


def link_notes(n_events: int, n_coefficients: int) -> tuple[str, ...]:
    if n_events >= _EVENTS_PER_COEFFICIENT * n_coefficients:
        return ()
    return (
        f"With under {_EVENTS_PER_COEFFICIENT} failures for each coefficient, the link check's own "
        "p-value is approximate: it rejects up to 9% of true models at the 5% level, if the "
        "covariates have little effect.",
    )

"""Where clusters or sampling weights leave too little to estimate a variance from."""

import numpy as np

from exptests._data.record import Record
from exptests._diagnosis.clusters import weight_ratio
from exptests._fitting.fitted_model import FittedModel
from exptests._messages import Messages, calibration_warnings
from exptests._scores.score_test import Martingales
from exptests._types import Array

# The number of clusters that the checks need.
_FEW_CLUSTERS = 30
# The survivors' mean weight over the failures', and the degrees of freedom of their variance, from
# which a robust interval is in doubt.
_VERY_UNEQUAL = 5.5
_FEW_SURVIVORS = 150


def _equal_parts(variances: Array) -> Array:
    """Return Kish's effective number of equal parts in the sum of each column."""
    return np.asarray(variances.sum(axis=0) ** 2 / np.sum(variances**2, axis=0))


def _clusters_by_failures(record: Record) -> float:
    """Return Kish's effective number of clusters, by their weighted failures."""
    sizes = record.weighted_failures
    if record.groups is not None:
        return float(_equal_parts(np.bincount(record.groups, sizes)))
    return float(sizes.sum() ** 2 / np.sum(sizes**2 / record.weights.clip(1)))


def _too_few_clusters(record: Record) -> str:
    if (n := _clusters_by_failures(record)) >= _FEW_CLUSTERS:
        return ""
    noun, remedy = "units", "leave out the weights if they depend on the covariates alone"
    if record.clustered:
        noun, remedy = "clusters", "make the cluster a factor or a stratum in place of groups"
    return (
        f"There are too few {noun}: by their failures they count as {n:.0f} of equal weight, and "
        f"the level holds from about {_FEW_CLUSTERS}. The checks then miss much, so do not take a "
        f"large p-value as support: gather more, or {remedy}."
    )


def _too_few_survivors(record: Record, model: FittedModel, fits: Martingales) -> str:
    """Return a warning's text if a few sampled survivors of high risk carry most of the variance.

    That can happen in a case-cohort study.
    """
    if (ratio := weight_ratio(record)) < _VERY_UNEQUAL:
        return ""
    residuals = fits.residuals()[0]
    variances = np.where(record.events[model.rows], 0.0, residuals**2)
    # Satterthwaite's degrees of freedom, with the failures' part taken as known.
    if np.sum(residuals**2) ** 2 >= _FEW_SURVIVORS * np.sum(variances**2):
        return ""
    return (
        f"The survivors' weights are {ratio:.0f} times the failures', and the few of them at high "
        "risk decide the estimates. The checks allow for that, but the intervals can be too "
        "narrow: sample more of the survivors, above all those at high risk."
    )


def sampling_cautions(model: FittedModel, fits: Martingales) -> Messages:
    """Say where the clusters or the weights are too few for a robust variance."""
    texts = _too_few_clusters(model.record), _too_few_survivors(model.record, model, fits)
    return calibration_warnings(*filter(None, texts))

"""Where clusters or sampling weights leave too little to estimate a variance from."""

import numpy as np

from exptests._data.record import Record
from exptests._diagnosis.clusters import weight_ratio
from exptests._fitting.fitted_model import FittedModel
from exptests._messages import Messages, calibration_warnings, listed
from exptests._numerics.products import matrix_power, product
from exptests._numerics.rows import by_cluster
from exptests._scores.score_test import Martingales
from exptests._types import Array

# The clusters that the checks need, and those at which a 95% robust interval covers over 90%.
_FEW_CLUSTERS, _FEW_FOR_INTERVAL = 30, 12
# The survivors' mean weight over the failures', and the degrees of freedom of their variance, from
# which a robust interval is in doubt.
_VERY_UNEQUAL = 5.5
_FEW_SURVIVORS = 150


def _equal_parts(variances: Array) -> Array:
    """Return Kish's effective number of equal parts in the sum of each column."""
    return np.asarray(variances.sum(axis=0) ** 2 / np.sum(variances**2, axis=0))


def _clusters_by_coefficient(model: FittedModel, fits: Martingales) -> Array:
    """Return the effective number of clusters behind each coefficient's robust variance.

    A cluster's part is what the model expects of it, since its residuals are small just where it
    decides the estimate.
    """
    assert model.clusters is not None
    information, x = fits.row_information[0].clip(0)[:, None], model.x
    strata = np.zeros(len(x), np.intp) if model.strata is None else model.strata[model.rows]
    totals = by_cluster(strata, information).clip(1e-300)
    x = x - (by_cluster(strata, information * x) / totals)[strata]
    influences = product(x, matrix_power(product(x.T, information * x), -1))
    if (weights := model.record.sampling) is not None:
        information = information * weights[model.rows, None]
    return _equal_parts(by_cluster(model.clusters, information * influences**2))


def _clusters_by_failures(record: Record) -> float:
    """Return Kish's effective number of clusters, by their weighted failures."""
    sizes = record.weighted_failures
    if record.groups is not None:
        return float(_equal_parts(np.bincount(record.groups, sizes)))
    return float(sizes.sum() ** 2 / np.sum(sizes**2 / record.weights.clip(1)))


def _too_few_clusters(model: FittedModel, fits: Martingales) -> str:
    record, sentences = model.record, []
    noun = "clusters" if record.clustered else "units"
    if (n := _clusters_by_failures(record)) < _FEW_CLUSTERS:
        remedy = "gather more, or leave out the weights if they depend on the covariates alone"
        if record.clustered:
            remedy = "gather more, or make the cluster a factor or a stratum in place of groups"
        sentences.append(
            f"There are too few {noun}: by their failures they count as {n:.0f} of equal weight, "
            f"and the level holds from about {_FEW_CLUSTERS}. The checks then miss much, so do not "
            f"take a large p-value as support: {remedy}."
        )
    counts = _clusters_by_coefficient(model, fits) if model.labels else ()
    if few := [
        f"{label} (about {count:.0f})"
        for label, count in zip(model.labels, counts, strict=True)
        if count < _FEW_FOR_INTERVAL and label not in model.estimate.unbounded
    ]:
        sentences.append(
            f"Few {noun} carry the coefficient{'s' * (len(few) > 1)} of {listed(few)}. A robust "
            f"interval needs about {_FEW_FOR_INTERVAL}, and with fewer it can be far too narrow: "
            f"do not quote it, or gather more {noun} that differ in that covariate."
        )
    return " ".join(sentences)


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
    texts = _too_few_clusters(model, fits), _too_few_survivors(model.record, model, fits)
    return calibration_warnings(*filter(None, texts))

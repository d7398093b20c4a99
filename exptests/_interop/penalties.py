"""A penalised fit is checked through the plain fit of the same covariates.

Shrinkage is a bias that was chosen, and no fault of the model's form, so it must not be tested.
"""

from dataclasses import replace

import numpy as np

from exptests._data.tables import check_width
from exptests._interop.fitted_data import FittedData, Penalised
from exptests._messages import as_notes, listed
from exptests._numerics.products import product, whitener

# In standard deviations of its column. lifelines' lasso only comes near 0.
_DROPPED = 1e-3
ADVICE = (
    "A penalised model is checked without its penalty, so it needs a plain fit: use fewer "
    "covariates, or a lasso that keeps fewer."
)
_UNSHRUNK = (
    "The model's form is checked without its penalty, so that shrinkage does not count as a fault. "
    "The estimates here are not shrunk."
)


def without_penalty(data: FittedData, penalised: Penalised) -> FittedData:
    matrix, notes = data.matrix, [_UNSHRUNK]
    if penalised.selects:
        kept = (penalised.coef[matrix.columns] * matrix.std()).abs() > _DROPPED
        if not kept.any():
            raise ValueError(
                "model is a lasso fit that kept no covariates, so it has no form to check: fit it "
                "with a smaller penalty."
            )
        dropped, matrix = list(matrix.columns[~kept]), matrix.loc[:, kept]
        notes.append(
            f"The lasso kept {kept.sum()} of {kept.size:,} columns, and those are checked as if "
            "they had been chosen beforehand."
        )
        if dropped:
            notes[-1] += (
                f" That assumes that the rest have no effect: {listed(list(map(str, dropped)))}."
            )
    check_width(matrix.shape[1])
    # A penalty lets a full set of dummies be fitted. Without the last, the model is the same.
    centred = (matrix - matrix.mean()).to_numpy(dtype=np.float64)
    moments = product(centred.T, centred)
    own = (np.diag(whitener(moments, np.diag(moments))) > 0) & (matrix.max() > matrix.min())
    if held := list(map(str, matrix.columns[~own])):
        notes.append(f"Left out, as the others hold them: {listed(held)}.")
    record = data.record.with_messages(as_notes(*notes))
    return replace(data, matrix=matrix.loc[:, own], record=record, shortfall=lambda best: 0.0)

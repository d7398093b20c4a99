"""For a biostatistician: which of the models that lifelines fitted can the data live with?"""

import lifelines
from lifelines.datasets import load_lung

from exptests import CoxSnellAdapter

# The North Central Cancer Treatment Group's lung cancer study (Loprinzi and others, 1994).
patients = load_lung()[["time", "status", "age", "sex", "ph.ecog"]].dropna()

for fitter in (
    lifelines.WeibullAFTFitter(),
    lifelines.LogNormalAFTFitter(),
    lifelines.LogLogisticAFTFitter(),
    lifelines.CoxPHFitter(),
):
    fitter.fit(patients, "time", "status")
    result = CoxSnellAdapter.from_fitted(fitter, patients, resolution=1, random_state=0).result_
    verdict = "rejected" if result.reject() else "not rejected"
    print(f"{result.model:13} p = {result.pvalue:.4f}  {verdict}")

print(f"\n{result.notes[0]}")

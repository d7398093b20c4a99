"""For a biostatistician: which of the models that lifelines fitted can the data live with?"""

import lifelines
from lifelines.datasets import load_lung

from exptests import ModelCheck, SequentialBootstrap

# The North Central Cancer Treatment Group's lung cancer study (Loprinzi and others, 1994).
patients = load_lung()[["time", "status", "age", "sex", "ph.ecog"]].dropna()

for fitter in (
    lifelines.WeibullAFTFitter(),
    lifelines.LogNormalAFTFitter(),
    lifelines.LogLogisticAFTFitter(),
    lifelines.CoxPHFitter(),
):
    fitter.fit(patients, "time", "status")
    # This bootstrapper stops early on a model that is plainly not rejected.
    options = {"bootstrapper": SequentialBootstrap(), "random_state": 0}
    result = ModelCheck.from_fitted(fitter, patients, **options).result_
    verdict = f"rejected. {result.findings[0]}" if result.reject() else "not rejected"
    print(f"{result.model:13} p = {result.pvalue:.4f}  {verdict}")

"""The summary of a model that has been fitted, and not checked."""

from exptests._calibration.problem import Problem
from exptests._messages import note_texts, warning_texts
from exptests._prediction.predictor import Predictor
from exptests._results import report
from exptests._results.base_result import recording_in_words
from exptests._warnings import PANDAS_LOCK

_UNCHECKED = (
    "The intervals and p-values hold if the model is right. To test that, call "
    "ModelCheck.from_fitted(model)."
)


def model_summary(predictor: Predictor, strata: list[str], aic: float, level: float) -> str:
    model, estimates = predictor.model, predictor.estimates(level)
    lives, on_lives = report.lives(predictor, level)
    likelihood = "Log-likelihood" if model.distribution else "Partial log-lik."
    rows = [
        ("Observations", report.observations(model.record.n_observed, model.record.n_failures)),
        ("Times", recording_in_words(Problem.of_model(model, predictor.seed))),
        *([("Strata", ", ".join(strata))] if strata else []),
        (likelihood, f"{model.log_likelihood:,.2f}, with an AIC of {aic:,.2f}"),
        *report.meaning(estimates),
        *lives,
    ]
    pvalues = [f"{pvalue:.2g}" for pvalue in predictor.pvalues]
    with PANDAS_LOCK:
        table = report.shown(estimates)
        if pvalues:
            table["pvalue"] = pvalues + [""] * (len(table) - len(pvalues))
    notes = note_texts(model.messages + estimates.messages) + on_lives
    paragraphs = [_UNCHECKED, *report.remarks(notes, warning_texts(model.messages))]
    return report.Report(f"The {model.name} model", rows, paragraphs, (table,)).text()

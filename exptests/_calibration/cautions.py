"""Warnings and notes where a method is known to fall short. The studies measure by how much."""

from exptests._calibration.laws import SimulatedLaw
from exptests._data.hazard_shape import HazardShape
from exptests._data.sample import Sample
from exptests._data.treatments import Treatment
from exptests._warnings import CalibrationWarning

_USUAL_LEVEL = 0.05
_NOTICEABLE_GAP = 0.005
_IMPOSSIBLE_SILENCE = 1e-6
_FEW_EVENTS = 50


def heavy_censoring(sample: Sample, treatment: Treatment) -> list[Warning]:
    cut_off = sample._cut_off_fraction
    at_end = f" ({cut_off:.0%} at the end of the study)" if cut_off else ""
    return [
        CalibrationWarning(
            f"Censoring of {sample._censored_fraction:.0%}{at_end} is too heavy for the "
            f"{treatment.name} form to hold its size, and its p-value can be far too large: "
            "use censoring='total-time'."
        )
    ]


def stopped_by_the_clock(sample: Sample, open_gap: float) -> tuple[str, ...]:
    """A note for where the total exposure depends much on the failures, and they are few."""
    if open_gap == 0 or sample.n_events >= _FEW_EVENTS or not 0 < sample._cut_off_fraction < 0.5:
        return ()
    return (
        "With few failures in a study that stopped at a set time, the level is approximate: a 5% "
        "test rejects about 5% to 6.5% of such samples for OmnibusTest, and 2% to 10% for the "
        "tests that read the longest lives.",
    )


def missed_silence(shape: HazardShape, of_residuals: bool, least_pvalue: float) -> list[Warning]:
    """Warn where failures plainly stopped, and the test does not reject."""
    if shape.silence_chance > _IMPOSSIBLE_SILENCE or least_pvalue <= _USUAL_LEVEL:
        return []
    return [
        CalibrationWarning(
            f"{shape.describe_silence(of_residuals)}, which chance does less than once in a "
            "million. This test does not see it, so do not take its p-value as support: check "
            "that failures were recorded to the end, and if so the hazard has fallen."
        )
    ]


def early_limit(n: int, trusted_from: int) -> list[Warning]:
    if n >= trusted_from:
        return []
    return [
        CalibrationWarning(
            f"This limit law holds its size from about {trusted_from:,} events, and there are "
            f"{n:,}: use method='auto'."
        )
    ]


def censored_limit() -> list[Warning]:
    return [
        CalibrationWarning(
            "The normal approximation under censoring can reject far more often than its level: "
            "use method='auto', which bootstraps it."
        )
    ]


def discreteness(law: SimulatedLaw, statistic: float) -> list[Warning]:
    """Warn where counting ties, as a valid p-value must, is what prevents a rejection."""
    pvalue = law.pvalue(statistic)
    if pvalue <= _USUAL_LEVEL:
        return []
    strict = law.pvalue_without_ties(statistic)
    if strict > _USUAL_LEVEL or pvalue - strict < _NOTICEABLE_GAP:
        return []
    return [
        CalibrationWarning(
            f"This statistic takes few values at this sample size, so its p-value of {pvalue:.3g} "
            f"is conservative ({strict:.3g} without ties): a continuous one such as OmnibusTest "
            "has more power."
        )
    ]


def uninformative(test: str, model: str) -> list[Warning]:
    return [
        CalibrationWarning(
            f"Fitting the {model} model fixes the value of {test}, so it can detect nothing "
            "and its p-value is 1: use another test, such as OmnibusTest."
        )
    ]

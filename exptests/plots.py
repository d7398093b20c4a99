"""Plots of a fitted test, adapter, model check or comparison. Most take ``ax`` and return it.

A band is simultaneous: under the null, the whole curve stays inside it with probability
``level``. It is simulated from the test's own null sampler, so on residuals it allows for the fit.
"""

from exptests._checks.model.plots import (
    plot_effect_by_covariate,
    plot_effect_over_time,
    plot_findings,
    plot_residuals_by_covariate,
    plot_residuals_by_predictor,
    plot_residuals_over_time,
)
from exptests._power.power_result import plot_power
from exptests._report.plots.extrapolation_plot import plot_extrapolation
from exptests._report.plots.life_stress_plot import plot_life_stress
from exptests._report.plots.lifetime_plots import (
    plot_cumulative_hazard,
    plot_hazard,
    plot_null_distribution,
    plot_process,
    plot_qq,
    plot_survival,
    plot_total_time,
)
from exptests._report.plots.probability_plot import plot_comparison, plot_panel, plot_probability

__all__ = [
    "plot_comparison",
    "plot_cumulative_hazard",
    "plot_effect_by_covariate",
    "plot_effect_over_time",
    "plot_extrapolation",
    "plot_findings",
    "plot_hazard",
    "plot_life_stress",
    "plot_null_distribution",
    "plot_panel",
    "plot_power",
    "plot_probability",
    "plot_process",
    "plot_qq",
    "plot_residuals_by_covariate",
    "plot_residuals_by_predictor",
    "plot_residuals_over_time",
    "plot_survival",
    "plot_total_time",
]

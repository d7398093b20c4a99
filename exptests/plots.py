"""Plots of a fitted test, adapter, model check or comparison. Most take ``ax`` and return it.

A band is simultaneous: under the null, the whole curve stays inside it with probability
``level``. It is simulated from the test's own null sampler, so on residuals it allows for the fit.
"""

from exptests._plots.extrapolation_plot import plot_extrapolation
from exptests._plots.hazard_plot import plot_hazard
from exptests._plots.plot_diagnostics import (
    plot_cumulative_hazard,
    plot_null_distribution,
    plot_process,
    plot_qq,
    plot_survival,
    plot_total_time,
)
from exptests._plots.plot_model import (
    plot_effect_by_covariate,
    plot_effect_over_time,
    plot_findings,
    plot_residuals_by_covariate,
    plot_residuals_by_predictor,
    plot_residuals_over_time,
)
from exptests._plots.plot_panel import plot_comparison, plot_panel
from exptests._plots.probability_plot import plot_probability
from exptests._power.power_result import plot_power

__all__ = [
    "plot_comparison",
    "plot_cumulative_hazard",
    "plot_effect_by_covariate",
    "plot_effect_over_time",
    "plot_extrapolation",
    "plot_findings",
    "plot_hazard",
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

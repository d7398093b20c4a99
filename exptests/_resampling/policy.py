"""The thresholds at which a default changes its method, with their reasons and studies.

A study is a module of ``tests.studies``, and a benchmark one of ``tests.benchmarks``. The manual's
page on methods states the main rules in words. Two rules belong to folders that cannot import this
one: `step_matters` says when rounding is allowed for, and `_distributions/mixture.py` when two
populations are too alike for intervals.
"""

# --- How many resamples are drawn ---

# Values in one resample from a `NullSampler`, or events in one resample of a process. Up to this,
# 9,999 resamples take about a second, and all are drawn. Above it they count as costly.
# Benchmarks: speed, processes.
MAX_VALUES_IN_CHEAP_RESAMPLE = 500

# Systems in a fleet, whose counts are refitted in each resample. Up to this, resamples can count as
# cheap, and above it they are costly.
MAX_SYSTEMS_IN_CHEAP_RESAMPLE = 100

# Costly resampling stops when `EXTREME_DRAWS_TO_STOP` draws have been as extreme as the data, or
# else after `MAX_COSTLY_DRAWS` (Besag and Clifford, 1991). Either way, a p-value near 0.05 has a
# standard deviation of 0.005. Study: verdicts.
EXTREME_DRAWS_TO_STOP = 100
MAX_COSTLY_DRAWS = 1999

# Reference draws give a nominal p-value to a check that has no formula for one. These are the most
# that are drawn: for a test of exponentiality, which may need refits, and for a process's scores
# where resamples are cheap and where they are costly. Study: verdicts.
REFERENCE_DRAWS_OF_TEST = 200
CHEAP_REFERENCE_DRAWS = 4000
COSTLY_REFERENCE_DRAWS = 1000

# Among many samples, one that may be significant is resampled until its adjusted p-value could be
# this small. With one fault among m samples, that takes 100 m draws. Study: many_samples.
FINEST_ADJUSTED_PVALUE = 0.01

# --- When a test of exponentiality takes its limit distribution. Study: calibration. ---

# Failures in the sample. Up to this, the null distribution is exact or is simulated at the sample's
# own size. Above it, a test that has a limit distribution takes it, and every one holds its size.
MAX_FAILURES_TO_SIMULATE = 10_000

# The number of events past which a null distribution is taken not to change with that number.
# - A limit distribution that has no closed form is simulated at this size.
# - Plain exponential resamples are cheap up to this size, and costly above it.
# - A process's scores are resampled up to it, and drawn from their limit above it.
# - From here, a life, a shape or a scale gets Wald's bound and not the likelihood ratio's.
# Studies: calibration, processes.
EVENTS_AT_LIMIT = 2000

# The size at which a limit is simulated if each draw is refitted or recorded in cells, and so costs
# several plain ones. A larger study is thinned to it. The limit of a fit's residuals is never
# simulated at a smaller size, where its tail is too long. Studies: model_limits, further.
EVENTS_AT_REFITTED_LIMIT = 1000

# Covariates in a fit to grouped times. Up to this, a large study is resampled at
# `EVENTS_AT_REFITTED_LIMIT` failures. With more, a fit of that size is not yet near its limit, so
# the study is resampled at its own size.
MAX_COVARIATES_AT_REFITTED_LIMIT = 10

# The failures that a known rate expects in a table of grouped times, over those that were seen.
# From this ratio, the table is resampled. Below it, resamples have too few failures to stand for
# the table, so each failure is drawn inside its cell and taken as exact. Study: lifetimes.
MIN_EXPECTED_SHARE_TO_RESAMPLE = 1 / 3

# --- When a test of a model's residuals takes their limit. Studies: model_limits, shortcuts. ---
# The limit is taken only if all of these allow it.

# Units in the data. Up to this, refitting the model to each resample is quick enough, and is done.
MAX_UNITS_TO_REFIT_RESIDUALS = 500

# Failures, in all and for each coefficient. From these the limit holds; with fewer, the model is
# refitted.
MIN_FAILURES_FOR_RESIDUAL_LIMIT = 200
MIN_FAILURES_PER_COEFFICIENT_FOR_RESIDUAL_LIMIT = 8

# On grouped times, the share of all the failures that lie in a typical failure's interval. Up to
# this the limit holds; on coarser times, the model is refitted.
MAX_COARSENESS_FOR_RESIDUAL_LIMIT = 0.3

# The bias that ties and small strata give to Cox residuals, in standard deviations. Up to this the
# limit holds; above it the model is refitted, since refits share the bias.
MAX_BIAS_FOR_RESIDUAL_LIMIT = 0.1

# --- When a model's score checks take their normal limit. Study: model_limits. ---
# The limit is taken only if all of these allow it.

# Units in the data. Up to this, refits of all the checks take a few seconds at most, and are done.
MAX_UNITS_TO_REFIT_SCORES = 300

# Failures, in all and for each coefficient. From these the limit holds; with fewer, the model is
# refitted.
MIN_FAILURES_FOR_NORMAL_LIMIT = 100
MIN_FAILURES_PER_COEFFICIENT_FOR_NORMAL_LIMIT = 5

# Failures in all, where the limit rests on a variance or a baseline that is estimated from them:
# for the scores of grouped times, and for the residuals of a Cox model. With fewer, the model is
# refitted.
MIN_FAILURES_FOR_ESTIMATED_LIMIT = 500

# The effective number of failures behind the score that has fewest, as for a rare level: on exact
# times, and on grouped times. From these the limit holds; below them, the model is refitted.
MIN_FAILURES_PER_SCORE = 2
MIN_GROUPED_FAILURES_PER_SCORE = 15

# Units with exact times. Up to this, a score below `MIN_FAILURES_PER_SCORE` brings refits. Above
# it refits are too slow, and the limit is taken all the same.
MAX_UNITS_TO_REFIT_THIN_SCORES = 1500

# --- When a large sample is thinned ---

# The number of weighted rows that describe any number of survivors well: in all, and for each set
# of covariates. Survivors are thinned to the smaller total, but keep two rows for each failure.
# Studies: model_limits, shortcuts.
SURVIVOR_ROWS = 2000
SURVIVOR_ROWS_PER_PATTERN = 400
# The same for each set of covariates, in the replications behind a confidence bound.
SURVIVOR_ROWS_PER_PATTERN_OF_BOUND = 200

# The rows of a table, over those that thinning would leave. Above this ratio the table is thinned.
# Up to it the table is kept whole, since a weighted row costs several plain ones.
MIN_GAIN_FROM_WEIGHTED_ROWS = 4
# The rows that must be saved beyond that ratio, before exact times are put in a table.
MIN_ROWS_SAVED_BY_WEIGHTS = 1000

# In a Cox model, the failed units' mean chance of failing at their recorded time. Up to this, every
# rule for ties gives the same fit, and the survivors may be thinned. Above it, all are kept.
MAX_CHANCE_FOR_THINNED_COX = 0.05

# A fleet of at least twice `SYSTEMS_AT_LIMIT` systems is resampled from a sample of that size, if
# the sum of squares of the sample's counts has a skewness below `MAX_SKEWNESS_AT_LIMIT`. Otherwise
# the sample is doubled until it does, or the whole fleet is used. Study: processes.
SYSTEMS_AT_LIMIT = 1500
MAX_SKEWNESS_AT_LIMIT = 0.2

# --- When a large sample does less work ---

# Terms in the likelihood of a resample. Up to this, its maximum is sought from every start. Above
# it, only from the estimate, near which the maximum then lies.
MAX_TERMS_FOR_ALL_STARTS = 10_000

# Distinct sets of ancillary parameters, where those have covariates. Up to this, the checks allow
# for each set's own scores. With more, like sets share theirs, which can only make a check
# conservative. Study: groups.
MAX_GROUPS_IN_SCORES = 16

# Rows of irregular inspections. Up to this, resamples draw new schedules of visits. Above it, one
# schedule is like any other, and all the resamples share it.
MAX_ROWS_FOR_SEPARATE_SCHEDULES = 10_000

# The findings whose remedies are fitted before they are offered, and the rows that this may take
# over all of them. The first finding always has one. Further findings get none, since on a large
# table their fits would take longer than the check.
MAX_FINDINGS_REFITTED = 10
MAX_ROWS_REFITTED = 50_000

# --- How rounded times are read ---

# How far a reading's log-likelihood falls short of the best. Up to this, the reading is kept. The
# true one falls further short in under one sample of 100.
MAX_SHORTFALL_OF_READING = 3.0

# How far another reading of the times of censoring and entry moves a Cox model's baseline, in
# standard errors. Above this it is tried. Up to it, it would change no check.
MIN_SHIFT_OF_READING = 0.1

# How much such a reading lowers the checks' total chi-square. Above this, it replaces the times as
# recorded. With less, the choice would follow noise and make the checks conservative.
MIN_GAIN_TO_CHANGE_READING = 4.0

# The uncertainty that an unknown moment of entry or exit leaves in a cell's expected failures, in
# standard errors of their count. Up to this it is ignored. Above it, it could distort a test, and
# is allowed for.
MAX_UNCERTAINTY_IGNORED = 0.5

# The turnover of the units at risk within one step of a model's predicted curves. Up to this, a
# failure is grouped in its step. Above it, reading the failure at its own age on the interpolated
# curve has the smaller bias.
MAX_TURNOVER_FOR_GROUPING = 0.2

# The share of a fleet's events that tie with another system's. Above this, the times count as
# rounded. With fewer ties, a cell at the edge of a window seldom holds an event.
MIN_TIED_SHARE_OF_ROUNDED_EVENTS = 0.1

# Cell boundaries in a plot of the hazard. Up to this, each cell is a bin. With more, the failures
# are spread inside their cells and binned as exact ones.
MAX_CELLS_AS_BINS = 25

# Events in one period of a rate that varies. Up to this, the rate counts as steady in it. With
# more, the period is halved, so that an event shares one with about ten others. Study: streams.
MAX_EVENTS_IN_SHORT_PERIOD = 16

# --- When a confidence bound is resampled. Study: bounds. ---
# From `EVENTS_AT_LIMIT` failures, a bound that needs no resamples is Wald's.

# Failures behind a bound on a life: in all, over the square of the number of parameters, and in
# effect among units like the one in question. From all three, the likelihood-ratio bound holds its
# level. Below any, the bound is resampled. The first is also where a coefficient's interval becomes
# Wald's, and where the parameters of a cure or mixture model stop being resampled.
MIN_FAILURES_FOR_PROFILE = 200
MIN_FAILURES_PER_SQUARED_PARAMETER = 25
MIN_FAILURES_OF_LIKE_UNITS = 50

# Failures behind a parameter's two-sided interval, which needs fewer: in all, and for each
# parameter. From both, the likelihood ratio serves. Below either, the interval is resampled.
MIN_FAILURES_FOR_PARAMETER = 50
MIN_FAILURES_PER_PARAMETER = 8

# Units, over the square of the number of parameters. Below this, the fit biases the distribution's
# own parameters, such as a shape, and their intervals are resampled however many units fail.
MIN_UNITS_PER_SQUARED_PARAMETER = 4

# The work of resampling one bound, as rows × parameters. This much takes half a minute. Above it,
# only a threshold model's bound is resampled: a table so large has many failures.
MAX_WORK_TO_RESAMPLE = 50_000

# Bounds on one side that are asked for together. Up to this, each is resampled. Of more, only this
# number are, and the others' critical values are interpolated.
MAX_RESAMPLED_BOUNDS = 16

# The clusters of highest leverage that enter a robust interval's small-sample correction. The
# variance of any further clusters counts as known.
MAX_CLUSTERS_IN_CORRECTION = 200

# --- When a Cox model leaves Efron's rule and Breslow's curve. Study: estimates. ---

# The bias that ties give to the usual coefficients or curve, in standard errors. Up to this, at
# which a two-sided 95% interval covers 94%, they are kept. Above it, those of the exact marginal
# likelihood are taken.
MAX_BIAS_FROM_TIES = 0.25

# --- When no method is reliable, and the data are refused ---

# `interpolation_bias`, the error from interpolating predicted curves that are known at few ages.
# Up to this the curves are checked. Above it they are refused, since true ones are rejected too
# often. Study: predictions.
MAX_BIAS_FROM_STEPS = 2.0

# How far a Cox model's expected failures move, in standard errors, if the survivors that are tied
# with failures in fact left earlier in the interval. Up to this its residuals are tested, and above
# it the test is refused. Study: verdicts.
MAX_SHIFT_FROM_TIED_SURVIVORS = 0.3

# An estimate's variance without one cluster, over that with all. Up to this for every cluster, the
# estimate has a robust interval. Above it for any, it has none. Study: estimates.
MAX_VARIANCE_RATIO_WITHOUT_A_CLUSTER = 10

# The bias that ties in small strata give to a Cox coefficient, in standard errors. Above this, the
# fit is refused if it has at least `MIN_STRATA_TO_REFUSE_TIES` strata. With fewer strata, such ties
# are chance ones among the last units, and the fit goes ahead. Study: estimates.
MAX_BIAS_FROM_SMALL_STRATA = 0.4
MIN_STRATA_TO_REFUSE_TIES = 10

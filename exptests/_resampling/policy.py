"""Every threshold at which a default changes its method, with its reason and its study.

A study is a module of ``tests.studies``, and a benchmark one of ``tests.benchmarks``. The manual's
page on methods states the same rules in words.
"""

# How many draws.

# Up to this many values in a resample, 9,999 of them take about a second, and all are drawn.
# Benchmarks: speed, processes.
MAX_VALUES_IN_CHEAP_RESAMPLE = 500
# The same for a fleet's systems, whose counts are refitted in each resample.
MAX_SYSTEMS_IN_CHEAP_RESAMPLE = 100
# Costlier draws stop at the 100th that is as extreme as the data, or else after 1,999 (Besag and
# Clifford, 1991). Either way, a p-value near 0.05 has a standard deviation of 0.005.
# Study: verdicts.
EXTREME_DRAWS_TO_STOP, MAX_COSTLY_DRAWS = 100, 1999
# A statistic with no formula for its p-value is weighed against the other checks by this many
# reference draws: of a test, which may need refits, and of a process's scores where those are cheap
# and where they are costly. Study: verdicts.
REFERENCE_DRAWS_OF_TEST, CHEAP_REFERENCE_DRAWS, COSTLY_REFERENCE_DRAWS = 200, 4000, 1000

# When a test of exponentiality takes its limit distribution. Study: calibration.

# Past this many failures, every test that has a limit holds its size under it.
MAX_FAILURES_TO_SIMULATE = 10_000
# Past this many events, a null distribution without a closed limit no longer changes with their
# number. Larger samples are simulated at this size, or take the scores' limit.
# Studies: calibration, processes.
EVENTS_AT_LIMIT = 2000
# The same where each draw is refitted or recorded in cells, and so costs several plain ones. It is
# also the smallest size for the limit of a fit's residuals, whose tail is too long below it.
# Studies: model_limits, further.
EVENTS_AT_REFITTED_LIMIT = 1000
# With more covariates, a fit to that many failures is not yet near its limit.
MAX_COVARIATES_AT_REFITTED_LIMIT = 10
# If a known rate expects a smaller share of the failures that were seen, resamples of a table have
# too few to stand for it. Study: lifetimes.
MIN_EXPECTED_SHARE_TO_RESAMPLE = 1 / 3

# When a test of a model's residuals takes their limit. Studies: model_limits, shortcuts.

# Up to this many units, refits are quick enough.
MAX_UNITS_TO_REFIT_RESIDUALS = 500
# The limit holds from this many failures, in all and for each coefficient.
MIN_FAILURES_FOR_RESIDUAL_LIMIT, FAILURES_PER_COEFFICIENT_FOR_RESIDUAL_LIMIT = 200, 8
# On grouped times, a typical failure's interval may hold at most this share of all the failures.
MAX_COARSENESS_FOR_RESIDUAL_LIMIT = 0.3
# Ties and small strata may bias Cox residuals by at most this many standard deviations.
MAX_BIAS_FOR_RESIDUAL_LIMIT = 0.1

# When a model's score checks take their normal limit. Study: model_limits.

# Up to this many units, refits of all the checks take a few seconds at most.
MAX_UNITS_TO_REFIT_SCORES = 300
# The limit holds from this many failures, in all and for each coefficient.
MIN_FAILURES_FOR_NORMAL_LIMIT, FAILURES_PER_COEFFICIENT_FOR_NORMAL_LIMIT = 100, 5
# Either limit needs this many where a variance or a baseline is estimated from the failures
# themselves: for the scores of grouped times, and for the residuals of a Cox model.
MIN_FAILURES_FOR_ESTIMATED_LIMIT = 500
# Each score must rest on the equivalent of this many failures, on exact and on grouped times.
MIN_FAILURES_PER_SCORE, MIN_GROUPED_FAILURES_PER_SCORE = 2, 15
# Past this many exact times, refits are too slow a remedy for a score that rests on one failure.
MAX_UNITS_TO_REFIT_THIN_SCORES = 1500

# When a large sample is thinned.

# This many weighted rows describe the survivors well: in all, and for each set of covariates.
# Studies: model_limits, shortcuts.
SURVIVOR_ROWS, SURVIVOR_ROWS_PER_PATTERN = 2000, 400
# A weighted row costs several plain ones, so the table must get this many times shorter.
MIN_GAIN_FROM_WEIGHTED_ROWS = 4
# A Cox model's survivors are thinned only up to this chance of failing at one recorded time, where
# every rule for ties gives the same fit.
MAX_CHANCE_FOR_THINNED_COX = 0.05
# This many systems stand for a larger fleet, if their counts' sum of squares has at most this
# skewness. Study: processes.
SYSTEMS_AT_LIMIT, MAX_SKEWNESS_AT_LIMIT = 1500, 0.2

# When a bound is not resampled. Study: bounds.

# The likelihood-ratio bound holds its level from this many failures: in all, for the square of the
# number of parameters, and among the units that bear on the one in question.
MIN_FAILURES_FOR_PROFILE, FAILURES_PER_SQUARED_PARAMETER, MIN_FAILURES_OF_LIKE_UNITS = 200, 25, 50
# A parameter's two-sided interval needs fewer: in all, and for each parameter. The distribution's
# own parameters also need this many units for the square of their number, or the fit biases them.
MIN_FAILURES_FOR_PARAMETER, FAILURES_PER_PARAMETER, UNITS_PER_SQUARED_PARAMETER = 50, 8, 4
# Half a minute's work for one bound, in rows × parameters. A table so large has many failures.
MAX_WORK_TO_RESAMPLE = 50_000
# Of more bounds on one side, this many are resampled, and their critical values are interpolated.
MAX_RESAMPLED_BOUNDS = 16
# Clusters past this many, by leverage, count as known in a robust interval's correction.
CLUSTERS_AT_LIMIT = 200

# When a Cox model leaves Efron's rule and Breslow's curve. Study: estimates.

# In standard errors: a bias that makes a two-sided 95% interval cover 94%.
MAX_BIAS_FROM_TIES = 0.25

# When the data cannot say, and a check refuses them.

# Past this `step_bias`, true curves that are known at few ages are rejected too often.
# Study: predictions.
MAX_BIAS_FROM_STEPS = 2.0
# Survivors that may have left inside a tie may move a Cox model's expected failures by at most this
# many standard errors, for a test of its residuals. Study: verdicts.
MAX_SHIFT_FROM_TIED_SURVIVORS = 0.3
# If deleting one cluster would multiply an estimate's variance by more, it has no robust interval.
# Study: estimates.
MAX_VARIANCE_RATIO_WITHOUT_A_CLUSTER = 10
# In standard errors: the most that ties in small strata may bias a Cox coefficient. With fewer
# strata than this, such ties are chance ones among the last units. Study: estimates.
MAX_BIAS_FROM_SMALL_STRATA, MIN_STRATA_TO_REFUSE_TIES = 0.4, 10

"""When failures are rare, resamples need only a weighted sample of the survivors."""

from exptests._resampling import policy


def enough_survivors(n_failures: int, n_patterns: int = policy.SURVIVOR_ROWS) -> int:
    """Return the number of rows that can stand for any number of survivors."""
    return max(
        min(policy.SURVIVOR_ROWS, policy.SURVIVOR_ROWS_PER_PATTERN * n_patterns), 2 * n_failures
    )


def has_rare_failures(n_rows: int, n_failures: int) -> bool:
    return n_rows > policy.MIN_GAIN_FROM_WEIGHTED_ROWS * (n_failures + enough_survivors(n_failures))

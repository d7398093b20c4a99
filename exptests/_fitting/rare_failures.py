"""When failures are rare, resamples need only a weighted sample of the survivors."""

# A null distribution needs only the survivors' distribution, which so many rows describe well:
# in all, and for each set of covariates.
_ENOUGH_ROWS, _ENOUGH_ALIKE = 2000, 400
# A weighted row costs more than a plain one, so the table must get this much shorter.
_WORTH_SAMPLING = 4


def enough_survivors(n_failures: int, n_patterns: int = _ENOUGH_ROWS) -> int:
    """Return the number of rows that can stand for any number of survivors."""
    return max(min(_ENOUGH_ROWS, _ENOUGH_ALIKE * n_patterns), 2 * n_failures)


def has_rare_failures(n_rows: int, n_failures: int) -> bool:
    return n_rows > _WORTH_SAMPLING * (n_failures + enough_survivors(n_failures))

"""When failures are rare, resamples need only a weighted sample of the survivors."""

# A null distribution needs only the survivors' distribution, which so many rows describe well.
_ENOUGH_ROWS = 2000
# A weighted row costs more than a plain one, so the table must get this much shorter.
_WORTH_SAMPLING = 4


def enough_survivors(n_failures: int) -> int:
    """Return the number of rows that can stand for any number of survivors."""
    return max(_ENOUGH_ROWS, 2 * n_failures)


def has_rare_failures(n_rows: int, n_failures: int) -> bool:
    return n_rows > _WORTH_SAMPLING * (n_failures + enough_survivors(n_failures))

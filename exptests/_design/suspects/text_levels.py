"""Notice text columns whose levels are not the groups that the user has in mind."""

import re

import pandas as pd

from exptests._data.columns import SEPARATORS, has_separator
from exptests._data.date_text import DATE_TEXT

# More levels than this, all of them numbers, are measurements rather than codes.
_MOST_CODES = 20
# Spaces, and the marks of no width that come with pasted text.
_BLANK = "[\\s\u200b\ufeff]"
_NUMBER = r"\s*[-+]?(\d[\d,]*\.?\d*|\.\d+)([eE][-+]?\d+)?\s*"


def words_among_numbers(values: pd.Series) -> list[str]:
    """Return the values that keep a mostly numeric column from being read as numbers."""
    counts = values.astype(str).value_counts(sort=False)
    numeric = counts.index.str.fullmatch(_NUMBER)
    mostly = 2 * numeric.sum() > len(counts) or 2 * counts[numeric].sum() > len(values)
    return list(counts.index[~numeric]) if mostly and numeric.sum() > 1 else []


def _dates_as_text(values: pd.Series, levels: pd.Index) -> str | None:
    dates = [level for level in levels[:_MOST_CODES] if DATE_TEXT.fullmatch(level)]
    if len(levels) < 3 or 2 * len(dates) <= len(levels[:_MOST_CODES]):
        return None
    return (
        f"Column {values.name!r} holds dates as text, such as {dates[0]!r}, so each of its "
        f"{len(levels):,} dates is taken as a group of its own. Leave it out with formula=, or "
        "make a number of it, such as pandas.to_datetime(column).dt.year. To turn dates into "
        "lifetimes, use lifetimes_from_dates."
    )


def _numbers_as_text(values: pd.Series, levels: pd.Index) -> str | None:
    if (cell := next(filter(has_separator, levels), None)) and all(
        has_separator(level) or re.fullmatch(_NUMBER, level) for level in levels
    ):
        return (
            f"Column {values.name!r} holds numbers as text, such as {cell!r}, so each value is "
            f"taken as a group of its own: {SEPARATORS}."
        )
    if words := words_among_numbers(values):
        cause = f"holds numbers and also {words[:3]}"
    elif len(levels) > _MOST_CODES and levels.str.fullmatch(_NUMBER).all():
        cause = f"holds numbers as text, such as {levels[0]!r}"
    else:
        return None
    return (
        f"Column {values.name!r} {cause}, so each value is taken as a group of its own: correct "
        "the cells and use pandas.to_numeric, or use .astype('category') if groups are meant."
    )


def _twin_levels(values: pd.Series, levels: pd.Index) -> str | None:
    plain = levels.str.normalize("NFKC").str.replace(_BLANK, "", regex=True).str.casefold()
    if not plain.has_duplicates:
        return None
    twins = list(levels[plain == plain[plain.duplicated()][0]])
    return (
        f"Column {values.name!r} has levels that differ only by spaces or case ({twins}), and "
        "they are taken as different groups: merge them, as with .str.strip().str.lower(), or "
        "give them distinct names."
    )


def label_warnings(values: pd.Series, grouping: bool = False) -> list[str]:
    """Warn of text levels that are not the groups which the user has in mind.

    ``grouping`` says that the user asked for groups, so numbers as text are no mistake.
    """
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    if pd.api.types.infer_dtype(values.cat.categories if declared else values) != "string":
        return []
    levels = pd.Index(values.dropna().unique().tolist(), dtype=object)
    misread = None
    if not (declared or grouping):
        misread = _dates_as_text(values, levels) or _numbers_as_text(values, levels)
    return [text for text in (misread, _twin_levels(values, levels)) if text]

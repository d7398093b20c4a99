"""Refuse text columns whose levels are not the groups that the user has in mind."""

import re

import pandas as pd

from exptests._data.columns import SEPARATORS, has_separator
from exptests._data.date_text import DATE_TEXT
from exptests._data.levels import plain_text
from exptests._design.formulas.formula_text import written
from exptests._errors import FitError

# More levels than this, all of them numbers, are measurements rather than codes.
_MOST_CODES = 20
_NUMBER = r"\s*[-+]?(\d[\d,]*\.?\d*|\.\d+)([eE][-+]?\d+)?\s*"


def words_among_numbers(values: pd.Series) -> list[str]:
    """Return the values that keep a mostly numeric column from being read as numbers."""
    counts = values.astype(str).value_counts(sort=False)
    numeric = counts.index.str.fullmatch(_NUMBER)
    mostly = 2 * numeric.sum() > len(counts) or 2 * counts[numeric].sum() > len(values)
    return list(counts.index[~numeric]) if mostly and numeric.sum() > 1 else []


def _text_levels(values: pd.Series) -> pd.Index:
    """Return the levels of a column of text, and none of any other."""
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    if pd.api.types.infer_dtype(values.cat.categories if declared else values) != "string":
        return pd.Index([], dtype=object)
    return pd.Index(values.dropna().unique().tolist(), dtype=object)


def _misreading(values: pd.Series, levels: pd.Index) -> tuple[str, str] | None:
    """Return what the text really holds, and the remedy, if it is dates or numbers."""
    dates = [level for level in levels[:_MOST_CODES] if DATE_TEXT.fullmatch(level)]
    if len(levels) >= 3 and 2 * len(dates) > len(levels[:_MOST_CODES]):
        return f"dates as text, such as {dates[0]!r}", (
            "leave it out with formula=, or make a number of it, such as "
            "pandas.to_datetime(column).dt.year. To turn dates into lifetimes, use "
            "lifetimes_from_dates"
        )
    if (cell := next(filter(has_separator, levels), None)) and all(
        has_separator(level) or re.fullmatch(_NUMBER, level) for level in levels
    ):
        return f"numbers as text, such as {cell!r}", SEPARATORS
    remedy = "correct the cells, and use pandas.to_numeric"
    if words := words_among_numbers(values):
        return f"numbers and also {words[:3]}", remedy
    if len(levels) > _MOST_CODES and levels.str.fullmatch(_NUMBER).all():
        return f"numbers as text, such as {levels[0]!r}", remedy
    return None


def refuse_text_that_is_no_factor(values: pd.Series) -> None:
    """Refuse dates or numbers that came as text. A categorical column is a factor on purpose."""
    if isinstance(values.dtype, pd.CategoricalDtype) or (levels := _text_levels(values)).empty:
        return
    if (found := _misreading(values, levels)) is not None:
        raise FitError(
            f"Column {values.name!r} holds {found[0]}, so each of its {len(levels):,} values would "
            f"be a group of its own: {found[1]}. If groups are meant, write "
            f"C({written(str(values.name))}) in formula=."
        )


def refuse_twin_levels(values: pd.Series) -> None:
    if (levels := _text_levels(values)).empty:
        return
    plain = levels.map(plain_text).str.replace(" ", "").str.casefold()
    if plain.has_duplicates:
        twins = list(levels[plain == plain[plain.duplicated()][0]])
        raise FitError(
            f"Column {values.name!r} has levels that differ only by case or by spaces "
            f"({twins}): spell them alike, as with .str.strip().str.lower(). If they are "
            "different groups, give them distinct names, or write "
            f"C({written(str(values.name))}) in formula=."
        )

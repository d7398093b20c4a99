"""Make one level of texts that differ only by spaces or by their form in Unicode."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any, Literal

import pandas as pd

# The marks of no width that come with pasted text.
_INVISIBLE = re.compile("[\u200b\u2060\ufeff]")


def plain_text(text: str, form: Literal["NFC", "NFKC"] = "NFKC") -> str:
    """Return the text in one Unicode form, with single spaces between its words and no others."""
    return " ".join(unicodedata.normalize(form, _INVISIBLE.sub("", text)).split())


def clean_levels(values: pd.Series, known: Iterable[Any] = ()) -> pd.Series:
    """Spell each level in one way: as in the ``known`` levels, or else as most of its rows do."""
    is_factor = isinstance(values.dtype, pd.CategoricalDtype)
    if values.dtype.kind not in "OU":
        return values
    texts = [level for level in values.value_counts().index if isinstance(level, str)]
    spellings = {plain_text(level): level for level in known if isinstance(level, str)}
    cleaned = {
        text: spellings.setdefault(plain_text(text), plain_text(text, "NFC")) for text in texts
    }
    if not (changes := {text: clean for text, clean in cleaned.items() if clean != text}):
        return values
    merged = values.astype(object).map(lambda level: changes.get(level, level))
    if not is_factor:
        return merged
    levels = dict.fromkeys(changes.get(level, level) for level in values.cat.categories)
    return merged.astype(pd.CategoricalDtype(list(levels), values.cat.ordered))

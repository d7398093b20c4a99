"""What the label of a column suggests that it holds."""

import re

_EVENT_WORD = re.compile(
    r"(un)?cens(or(ed|ing)?)?|cnsr|events?|dead|deaths?|died|deceased|alive|surviv(ed|or)|fustat"
    r"|failed|suspen(ded|sion)|relapsed?|churn(ed)?"
)
# These mark an event only by themselves: smoking_status and heart_failure are covariates.
_EVENT_NAME = re.compile(
    r"((is|has|vital|unit|surv|survival|os|pfs|rfs|dfs) )?"
    r"(status|stat|state|outcome|observed|fail|fails|failure|broken?|recurrence|arrest|delta|e|d)"
    r"( (status|flag|ind|indicator|code|observed))?"
)
# Many published tables call their event indicator cens or censor, so those say nothing.
_CENSORING_WORD = re.compile(r"censored|cnsr|suspen(ded|sion)|alive|surviv(ed|or)|working|running")
_EITHER_WAY = re.compile(r"not|non?|un|or|dead|died|death|failed|failure|event|status")
_QUANTITY_NAME = re.compile(
    r"qty|quantity|counts?|freq|frequency|n|number in state"
    r"|((n|no|num|number|total) (of )?)?(units|items|parts|devices)"
    r"|(unit|item|part|device) (count|qty|quantity)"
)
_IDENTIFIER_NAME = re.compile(
    r"unnamed|index|idx|rownames?|row|obs|sn|s n|(.+ )?(id|serial|serialno)( (no|nr|num|number))?"
    r"|(row|unit|case|patient|subject|record) (no|nr|num|number)|usubjid|subjid"
)
_SYSTEM_NAME = re.compile(
    r"id|(system|machine|unit|serial|asset|engine|vehicle|device|plane)( (id|no|nr|number|name))?"
)


def _words(label: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Za-z][a-z]*", label)]


def suggests_events(label: str) -> bool:
    """Say whether the label names the outcome, coded either way."""
    words = _words(label)
    return bool(_EVENT_NAME.fullmatch(" ".join(words))) or any(map(_EVENT_WORD.fullmatch, words))


def suggests_censoring(label: str) -> bool:
    """Say whether the label means that 1 is a unit that did not fail."""
    words = _words(label)
    says_so = any(map(_CENSORING_WORD.fullmatch, words))
    return says_so and not any(map(_EITHER_WAY.fullmatch, words))


def suggests_quantity(label: str) -> bool:
    # With a digit, as in N2, it is one of a series of measurements.
    return bool(_QUANTITY_NAME.fullmatch(" ".join(_words(label)))) and not re.search(r"\d", label)


def suggests_identifier(label: str) -> bool:
    return bool(_IDENTIFIER_NAME.fullmatch(" ".join(_words(label))))


def suggests_system(label: str) -> bool:
    return bool(_SYSTEM_NAME.fullmatch(" ".join(_words(label))))


def suggests_logarithm(label: str) -> bool:
    return any(word.startswith("log") or word in ("ln", "lg") for word in _words(label))

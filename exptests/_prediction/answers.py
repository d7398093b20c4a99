"""What a model answers."""

from typing import NamedTuple

from exptests._fitting.fitted_model import FittedModel
from exptests._messages import Messages
from exptests._types import Array


class Answers(NamedTuple):
    """The estimate, the lower bound and the upper bound of each question, shape (n_questions, 3).

    ``methods`` names the methods that gave the bounds.
    """

    values: Array
    methods: tuple[str, ...]
    messages: Messages


def age_in_words(age: float, model: FittedModel) -> str:
    return f"{age:,.6g}" + (f" {model.record.unit}s" if model.record.unit else "")

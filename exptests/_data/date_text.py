"""The ways in which dates are written as text."""

import re

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = r"\d{4}[-/.](?:0?[1-9]|1[0-2])[-/.]\d\d?"
_NAMED_MONTH = rf"(?:\d\d?[- ]?{_MONTH}[- ,]*|{_MONTH} \d\d?,? )\d{{4}}"
_SHORT_YEAR = rf"\d\d?[- ]{_MONTH}[- ]\d\d"
_ANY_CLOCK = r"(?:[T ,]+\d{1,2}:\d\d.*)?"
# A zone's name has several meanings, and the sign in "GMT+1" has two, so ISO 8601's are the only
# ones here.
_PLAIN_CLOCK = r"(?:[T ,]+\d{1,2}:\d\d[\d:.,]*(?: ?[AP]M)?(?: ?(?:Z|UTC|GMT|[-+][\d:]+))?)?"
YEAR_LAST = rf"(\d\d?)[-/.](\d\d?)[-/.](?:\d\d){{1,2}}{_ANY_CLOCK}"
# The forms that have one meaning.
UNAMBIGUOUS_DATE = re.compile(rf"(?:{_YEAR_FIRST}|{_NAMED_MONTH}){_PLAIN_CLOCK}", re.I)
# Every way of writing a date that is recognised, whether or not it can be read safely.
DATE_TEXT = re.compile(
    rf"\s*(?:(?:{_YEAR_FIRST}|{_NAMED_MONTH}|{_SHORT_YEAR}){_ANY_CLOCK}|{YEAR_LAST})\s*", re.I
)

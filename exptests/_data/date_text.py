"""The ways in which dates are written as text."""

import re

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"(?:[T ,]+\d{1,2}:\d\d.*)?"
YEAR_FIRST = rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?{_CLOCK}"
YEAR_LAST = rf"(\d\d?)[-/.](\d\d?)[-/.](?:\d\d){{1,2}}{_CLOCK}"
NAMED_MONTH = rf"(?:\d\d?[- ]?{_MONTH}[- ,]*|{_MONTH} \d\d?,? )\d{{4}}{_CLOCK}"
_SHORT_YEAR = rf"\d\d?[- ]{_MONTH}[- ]\d\d"
# Every way of writing a date that is recognised, whether or not it can be read safely.
DATE_TEXT = re.compile(rf"\s*(?:{YEAR_FIRST}|{YEAR_LAST}|{NAMED_MONTH}|{_SHORT_YEAR})\s*", re.I)

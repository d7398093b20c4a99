"""What to do about a finding: a call to paste, or the rows to look at."""

"""A check, the one runner of any list of them, and the checks that every estimator shares."""

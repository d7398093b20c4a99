"""From a statistic, or from a list of checks, to a p-value.

A test describes its statistic (`statistic`), and the data become a `problem`. From the two comes a
`plan` of how to find the null distribution, which `runner` carries out. `joint_test` gives one
p-value to any list of checks, among which may be the `local_checks`.
"""

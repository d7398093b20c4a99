"""How often a two-sided 95% interval covers a parameter, a Cox model's curve or a mean count.

python -m tests.studies.estimates [parameters] [further] [clusters] [cox] [fleets] [--scale 0.1]
"""

import sys

from tests import estimate_designs as designs
from tests.studies.tables import MISSES, judge, main, markdown, percent, run


def table(title, names, replications):
    rows = []
    for (name, _), (found, share) in run(
        designs.coverage, [(n, replications) for n in names]
    ).items():
        shown = ", ".join(f"{key} {percent(value)}" for key, value in found.items())
        rows.append({"Design": name, "Not refused": percent(share), "Coverage": shown})
        for key, value in found.items():
            judge(f"{name}, {key}", 1 - value, share * replications, 0, 0.08)
    markdown(title, rows)


def parameters(scale):
    table("Parameters", designs.PARAMETERS, round(400 * scale))


def further(scale):
    table("Further distributions", designs.FURTHER, round(200 * scale))


def clusters(scale):
    table("Few clusters", designs.CLUSTERS, round(2000 * scale))


def cox(scale):
    table("Cox models on tied times and thin risk sets", designs.COX, round(2000 * scale))


def fleets(scale):
    table("The mean count of a fleet", designs.FLEETS, round(2000 * scale))


if __name__ == "__main__":
    main(__doc__, parameters, further, clusters, cox, fleets)
    if MISSES:
        sys.exit("Outside the target:\n" + "\n".join(MISSES))

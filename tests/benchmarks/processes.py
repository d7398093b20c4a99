"""ProcessCheck, beside SurPyval 0.32, which must be installed for this alone, and beside a sort.

python -m tests.benchmarks.processes [small] [million] [streams]
"""

from functools import partial

import numpy as np
import pandas as pd

import exptests as et
from tests import stream_designs
from tests.benchmarks.speed import RNG, costs, faster, main


def small():
    from surpyval.recurrent import CrowAMSAA

    ages = np.sort(1000 * RNG.random(200) ** 0.7)
    peer = CrowAMSAA.fit(np.append(ages, 1000), c=np.append(np.zeros(200), 1))
    ours = partial(et.ProcessCheck("power-law").fit, ages, end=1000)
    beside = "SurPyval's `cramer_von_mises()`, 200 resamples"
    faster("Power law, 200 events", ours, beside, peer.cramer_von_mises, repeats=15)


def million():
    n, year = 10**6, 365 * 86_400
    seconds = year * RNG.random(n)
    stamps = pd.Timestamp("2026-01-01", tz="UTC") + pd.to_timedelta(seconds.round(), "s")
    second = pd.Timedelta(seconds=1)
    cases = {
        "Constant rate": ("constant", "auto", seconds, {"end": year}),
        "Power law": ("power-law", "auto", seconds, {"end": year}),
        "Power law, datetimes to the second": (
            "power-law",
            second,
            stamps,
            {"start": "2026-01-01"},
        ),
    }
    for size in (1000, 100_000):
        fleet = {"groups": RNG.integers(0, size, n), "end": year}
        cases[f"Power law, {size:,} systems"] = "power-law", "auto", seconds, fleet
    for name, (model, step, times, more) in cases.items():
        ours = partial(et.ProcessCheck(model, resolution=step).fit, times, **more)
        costs(f"{name}, a million events", ours, "`numpy.sort`", partial(np.sort, seconds))


def streams():
    n = 10**6
    stamps = stream_designs.shop(3000, n, step="s")(RNG)["times"]
    rescaled, chances = n * RNG.random(n), RNG.uniform(0, 0.2, 10 * n)
    spikes = RNG.random(10 * n) < chances
    trials = {"groups": RNG.integers(0, 10_000, n), "end": 100}

    def binned():
        et.ProcessCheck(rate=1).fit(et.rescale_events(spikes, chances, True), "time", "event")

    cases = {
        "A cycle, datetimes to the second": partial(et.ProcessCheck().fit, stamps),
        "The same in a time zone": partial(
            et.ProcessCheck().fit, stamps.tz_localize("UTC").tz_convert("Europe/Paris")
        ),
        "A varying rate": partial(et.ProcessCheck("varying").fit, stamps),
        "A known rate": partial(et.ProcessCheck(rate=1).fit, rescaled, end=n),
        "10,000 trials": partial(et.ProcessCheck(rate=1).fit, rescaled / 10_000, **trials),
    }
    for name, ours in cases.items():
        costs(f"{name}, a million events", ours, "`numpy.sort`", partial(np.sort, rescaled))
    costs("Ten million bins", binned, "`numpy.sort`", partial(np.sort, chances))


if __name__ == "__main__":
    main(small, million, streams)

"""ProcessCheck on streams of events: cycles, a varying rate, and a known one.

python -m tests.studies.streams [cycles] [cost] [varying] [gaps] [known] [fitted]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import optimize, stats

import exptests as et
from tests import process_designs
from tests import stream_designs as d
from tests.studies.tables import MISSES, judge, main, markdown, percent, run


def fit(rng, data, model="constant", n_resamples=199, **options):
    bootstrapper = et.ParametricBootstrap(n_resamples)
    check = et.ProcessCheck(model, bootstrapper=bootstrapper, random_state=rng, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", et.ExpTestsWarning)
        return check.fit(**data).result_


def _rejected_for(result, words):
    """Whether the model is rejected, and whether its first finding has these words too."""
    return result.reject(), result.reject() and words in result.findings[0]


def cycle_power(rng, name, replications):
    design, cycle = d.CYCLES[name]
    results = (fit(rng, design(rng), n_resamples=999) for _ in range(replications))
    return np.mean([_rejected_for(result, f"{cycle} cycle") for result in results], axis=0)


def false_cycles(rng, name, replications):
    results = (fit(rng, d.NOT_A_CYCLE[name](rng), n_resamples=1999) for _ in range(replications))
    return np.mean([_rejected_for(result, " cycle")[1] for result in results])


def cycle_size(rng, name, model, replications):
    """The size of all the checks, and of that of a cycle alone."""
    samples = (d.NO_CYCLE[name](rng) for _ in range(replications))
    results = [fit(rng, data, model) for data in samples]
    own = [result.table.set_index("check").pvalue["cycle"] <= 0.05 for result in results]
    return np.mean([result.reject() for result in results]), np.mean(own)


def cycles(scale):
    replications, rows = round(400 * scale), []
    for (name, _), shares in run(cycle_power, [(name, replications) for name in d.CYCLES]).items():
        rows.append({"Truth": name, "Power": f"{shares[0]:.2f}", "Named first": f"{shares[1]:.2f}"})
        if shares[0] < 0.9:
            MISSES.append(f"{name}: power {shares[0]:.2f}")
    markdown(f"Power against a cycle ({replications:,} samples)", rows)
    found = run(false_cycles, [(name, replications) for name in d.NOT_A_CYCLE])
    rows = [{"Truth": name, "Named first": percent(share)} for (name, _), share in found.items()]
    markdown(f"A cycle is claimed where there is none ({replications:,} samples)", rows)
    replications, models, rows = round(1000 * scale), ("constant", "power-law"), []
    found = run(cycle_size, [(name, m, replications) for name in d.NO_CYCLE for m in models])
    for (name, model, _), (size, own) in found.items():
        judge(f"{name}, {model}", size, replications, 0.035, 0.065)
        rows.append({"Events": name, "Model": model, "Size": percent(size), "Cycle": percent(own)})
    markdown(f"Size on datetimes ({replications:,} samples)", rows)


def _with_and_without_cycle(rng, name, replications):
    design, rejections = process_designs.FAULTS[name][0], []
    for _ in range(replications):
        data = {"start": 0} | design(rng)
        period = np.ptp(data["times"]) / 100
        seed = int(rng.integers(2**32))
        rejections.append(
            [fit(seed, data, "constant", 999, period=p).reject() for p in (None, period)]
        )
    return np.mean(rejections, axis=0)


def cost(scale):
    replications, rows = round(600 * scale), []
    found = run(_with_and_without_cycle, [(name, replications) for name in process_designs.FAULTS])
    for (name, _), (without, with_cycle) in found.items():
        rows.append({"Truth": name, "Without": f"{without:.3f}", "With": f"{with_cycle:.3f}"})
        if with_cycle < without - 0.03:
            MISSES.append(f"{name}: the cycle costs {without - with_cycle:.3f} of the power")
    markdown(f"Power without and with the check of a cycle ({replications:,} samples)", rows)


def brown_pvalue(rng, stamps):
    """The test of Brown and others (2005) on hours, with rounded stamps drawn in their cells."""
    seconds = ((stamps - d.MONDAY) / pd.Timedelta(seconds=1)).to_numpy()
    step = next((step for step in (60, 1) if not (seconds % step).any()), 0)
    hours, shares = np.divmod(np.sort(seconds + step * rng.random(seconds.size)) / 3600, 1)
    by_hour = pd.Series(1 - shares).groupby(hours)
    n_left = by_hour.cumcount(ascending=False) + 1
    spacings = n_left * np.log(by_hour.shift(fill_value=1.0) / (1 - shares))
    return stats.kstest(spacings, "expon").pvalue


def beside_brown(rng, design, replications):
    samples = (design(rng) for _ in range(replications))
    pairs = [
        (fit(rng, data, "varying").reject(), brown_pvalue(rng, data["times"]) <= 0.05)
        for data in samples
    ]
    return np.mean(pairs, axis=0)


def varying_size(rng, name, replications):
    return beside_brown(rng, d.VARYING[name], replications)


def varying(scale):
    replications, rows = round(1000 * scale), []
    for (name, _), sizes in run(varying_size, [(name, replications) for name in d.VARYING]).items():
        judge(name, sizes[0], replications, 0.03, 0.07)
        rows.append({"Arrivals": name, "Size": percent(sizes[0]), "Brown": percent(sizes[1])})
    markdown(f"Size under a varying rate ({replications:,} samples)", rows)


def gap_power(rng, name, per_day, step, replications):
    design = d.shop(per_day, 500, gaps=d.GAP_FAULTS[name][0], step=step)
    return beside_brown(rng, design, replications)


def gaps(scale):
    replications = round(600 * scale)
    rates = [(15, None), (100, None), (250, None), (1000, None), (100, "s"), (100, "min")]
    found = run(gap_power, [(name, *rate, replications) for name in d.GAP_FAULTS for rate in rates])
    rows = [
        {"Truth": name, "Prototype": prototype}
        | {
            f"{per_day:,} a day, {step or 'exact'}": "{:.2f} ({:.2f})".format(
                *found[name, per_day, step, replications]
            )
            for per_day, step in rates
        }
        for name, (_, prototype) in d.GAP_FAULTS.items()
    ]
    markdown(f"Power in 500 events, with Brown's in brackets ({replications:,} samples)", rows)


def known_size(rng, name, replications):
    samples = ({"start": 0} | d.TRUE_MODELS[name](rng) for _ in range(replications))
    return np.mean([fit(rng, data, rate=1).reject() for data in samples])


def known_power(rng, name, replications):
    design, check, _ = d.WRONG_MODELS[name]
    results = [fit(rng, design(rng), n_resamples=999, rate=1) for _ in range(replications)]
    return np.mean([(r.reject(), r.reject() and r.findings[0].check == check) for r in results], 0)


def known(scale):
    replications, rows = round(1500 * scale), []
    for (name, _), size in run(known_size, [(n, replications) for n in d.TRUE_MODELS]).items():
        judge(name, size, replications, 0.035, 0.065)
        rows.append({"Model": name, "Size": percent(size)})
    markdown(f"Size under a known rate ({replications:,} samples)", rows)
    replications, rows = round(600 * scale), []
    for (name, _), shares in run(known_power, [(n, replications) for n in d.WRONG_MODELS]).items():
        rows.append({"Fault": name, "Power": f"{shares[0]:.2f}", "Named first": f"{shares[1]:.2f}"})
        if shares[0] < d.WRONG_MODELS[name][2]:
            MISSES.append(f"{name}: power {shares[0]:.2f}")
    markdown(f"Power under a known rate, in 500 events ({replications:,} samples)", rows)


def _fitted_hawkes(rng):
    """The base rate, the branching ratio and the decay are all fitted."""
    times, end, _ = d.hawkes(rng, 500)

    def parts(logs):
        base, branching, decay = np.exp(logs)
        sums = np.logaddexp.accumulate(decay * times)
        excitation = np.append(0, np.exp(sums[:-1] - decay * times[1:]))
        total = base * end + branching * -np.expm1(decay * (times - end)).sum()
        rescaled = base * times + branching * (np.arange(times.size) - excitation)
        return total - np.log(base + branching * decay * excitation).sum(), rescaled, total

    best = optimize.minimize(lambda logs: parts(logs)[0], np.log([0.5, 0.5, 4.0])).x
    return dict(zip(("times", "end"), parts(best)[1:], strict=True))


def _fitted_renewal(rng):
    lengths = rng.weibull(2, 500)
    shape, _, scale = stats.weibull_min.fit(lengths, floc=0)
    return {"times": np.cumsum((lengths / scale) ** shape)}


def _fitted_spikes(rng):
    """A chance is fitted for each tenth of the trial, from 100 trials."""
    counts = rng.random((100, 10, 10)) < np.linspace(0.02, 0.08, 10)[:, None]
    chances = np.broadcast_to(counts.mean(axis=(0, 2), keepdims=True), counts.shape)
    events = et.rescale_events(counts.ravel(), chances.ravel(), True, rng)
    return {"times": events.time, "events": events.event}


_FITTED = {"Hawkes": _fitted_hawkes, "Weibull renewal": _fitted_renewal, "spikes": _fitted_spikes}


def _fitted_size(rng, name, replications):
    samples = ({"start": 0} | _FITTED[name](rng) for _ in range(replications))
    return np.mean([fit(rng, data, rate=1).reject() for data in samples])


def fitted(scale):
    replications = round(1500 * scale)
    found = run(_fitted_size, [(name, replications) for name in _FITTED])
    rows = [{"Model": name, "Size": percent(size)} for (name, _), size in found.items()]
    markdown(f"Size if the model is fitted to the same 500 events ({replications:,} samples)", rows)


if __name__ == "__main__":
    main(__doc__, cycles, cost, varying, gaps, known, fitted)
    print(*MISSES, sep="\n")
    sys.exit(bool(MISSES))

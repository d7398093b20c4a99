"""Streams of events: cycles, varying rates, and models that rescale time.

Each design draws the arguments of `ProcessCheck.fit`.
"""

import numpy as np
import pandas as pd

import exptests as et
from tests.process_designs import gamma

MONDAY = pd.Timestamp("2026-01-05")
_MINUTES = 1440


def exponential(rng, size):
    return rng.standard_exponential(size)


def dead_time(share):
    return lambda rng, size: share + (1 - share) * rng.standard_exponential(size)


def pairs(share):
    """This share of the events follows another almost at once."""
    return lambda rng, size: (
        rng.standard_exponential(size) * np.where(rng.random(size) < share, 0.002, 1 / (1 - share))
    )


def clusters(mean_size):
    return pairs(1 - 1 / mean_size)


def wave(swing, period=1.0, peak=14.5 / 24):
    """A rate, by the days since a Monday began, whose peak is ``swing`` times its trough."""
    amplitude = (swing - 1) / (swing + 1)
    return lambda days: 1 + amplitude * np.cos(2 * np.pi * (days / period - peak))


def fifty_fold(days):
    return np.exp(np.log(50) / 2 * np.cos(2 * np.pi * (days - 14 / 24)))


def open_between(opens, closes, on_saturday=None, lunch=0.0):
    """A shop's rate. It closes for ``lunch`` hours around half past twelve."""

    def rate(days):
        hours, is_saturday = 24 * (days % 1), days % 7 // 1 == 5
        closing = np.where(is_saturday, on_saturday or closes, closes)
        is_open = (opens < hours) & (hours < closing) & (abs(hours - 12.5) >= lunch / 2)
        return fifty_fold(days) * is_open

    return rate


def arrivals(rate, n, n_days, gaps=exponential, step=None, days_differ=0.0, hours_differ=0.0):
    """About n timestamps, whose gaps on the scale of the cumulative rate come from ``gaps``."""
    n_steps = min(_MINUTES, 2**20 // int(np.ceil(n_days)))
    days = np.arange(int(n_days * n_steps) + 1) / n_steps
    middles = (days[1:] + days[:-1]) / 2
    rates, hours = rate(middles), (24 * middles).astype(int)

    def draw(rng):
        of_hours = rng.lognormal(0, days_differ, hours[-1] // 24 + 1).repeat(24)
        of_hours *= rng.lognormal(0, hours_differ, of_hours.size)
        cumulative = np.append(0, np.cumsum(rates * of_hours[hours]))
        rescaled = gaps(rng, 2 * n + 100).cumsum()
        times = np.interp(rescaled[rescaled < n], cumulative * n / cumulative[-1], days)
        stamps = MONDAY + pd.to_timedelta((times * 86_400e9).astype(np.int64), "ns")
        return {"times": stamps if step is None else stamps.floor(step)}

    return draw


def shop(per_day, n, rate=fifty_fold, **options):
    """A rate that swings 50-fold in a day, on days that differ by 20%."""
    return arrivals(rate, n, n / per_day, **{"days_differ": 0.2} | options)


def hawkes(rng, n_expected, branching=0.5, decay=4.0):
    """Return the times of a self-exciting process, its end, and its compensator."""
    end, base = n_expected, 1 - branching
    times = generation = rng.uniform(0, end, rng.poisson(base * end))
    while generation.size:
        parents = generation.repeat(rng.poisson(branching, generation.size))
        generation = parents + rng.exponential(1 / decay, parents.size)
        times = np.append(times, generation := generation[generation < end])
    times = np.sort(times)

    def compensator(at, base=base, branching=branching):
        lags = (np.atleast_1d(at)[:, None] - times).clip(0)
        return base * at + branching * -np.expm1(-decay * lags).sum(axis=1)

    return times, end, compensator


def rescaled_hawkes(rng, n_expected):
    times, end, compensator = hawkes(rng, n_expected)
    return compensator(times), compensator(end)[0]


def rescaled_renewal(shape):
    """Weibull gaps, whose cumulative hazards add up to the compensator."""

    def draw(rng, n_expected):
        hazards = rng.standard_exponential(3 * int(n_expected) + 60)
        times = np.append(0, np.cumsum(hazards ** (1 / shape)))
        n = np.sum(times < n_expected) - 1
        return hazards[:n].cumsum(), hazards[:n].sum() + (n_expected - times[n]) ** shape

    return draw


def trials(rescaled, n, k=1):
    """k records that expect about n events in all, on the true model's time scale."""

    def draw(rng):
        times, ends = zip(*(rescaled(rng, n / k) for _ in range(k)), strict=True)
        if k == 1:
            return {"times": times[0], "end": ends[0]}
        groups = np.repeat(np.arange(k), list(map(len, times)))
        return {"times": np.concatenate(times), "groups": groups, "end": dict(enumerate(ends))}

    return draw


def spikes(rng, n_bins, k=1, chance=0.04, binary=True):
    """Return counts and expected counts, shape (k, n_bins), with a stimulus and a recovery."""
    stimulus = chance * (1 + 0.8 * np.sin(np.arange(n_bins) / 15))
    recovery = np.array([0.0, 0.3, 1.5, 1.2, 1.0])
    counts, expected, since = np.zeros((k, n_bins), int), np.zeros((k, n_bins)), np.full(k, 4)
    uniforms = rng.random((n_bins, k))
    for i in range(n_bins):
        expected[:, i] = means = stimulus[i] * recovery[since]
        counts[:, i] = uniforms[i] < means if binary else rng.poisson(means)
        since = np.where(counts[:, i], 0, np.minimum(since + 1, 4))
    return counts, expected


def binned(n_bins, k=1, chance=0.04, binary=True):
    def draw(rng):
        counts, expected = map(np.squeeze, spikes(rng, n_bins, k, chance, binary))
        events = et.rescale_events(counts, expected, binary, rng)
        return {"times": events.time, "events": events.event, "groups": events.get("trial")}

    return draw


def unit_rate(gaps, n=500, factor=1.0):
    """About n events, under a model whose rate is ``factor`` times the true one."""

    def draw(rng):
        times = gaps(rng, 2 * n + 100).cumsum()
        return {"times": factor * times[times < n], "end": factor * n}

    return draw


def constant(days):
    return np.ones(days.size)


def weekend(factor):
    return lambda days: np.where(days % 7 >= 5, factor, 1.0)


# Each with the cycle that it has.
CYCLES = {
    "daily, threefold, 300 in 3 days": (arrivals(wave(3), 300, 3), "daily"),
    "daily, threefold, 300 in 30 days, minutes": (arrivals(wave(3), 300, 30, step="min"), "daily"),
    "daily, threefold, 300 in 1,000 days": (arrivals(wave(3), 300, 1000), "daily"),
    "daily, 19-fold, 100 in 100 days": (arrivals(wave(19), 100, 100), "daily"),
    "closed at night, 3,000 in 5 days": (arrivals(open_between(9, 17), 3000, 5), "daily"),
    "weekly, threefold, 300 in 21 days": (arrivals(wave(3, 7), 300, 21), "weekly"),
    "weekends at a third, 300 dates": (arrivals(weekend(1 / 3), 300, 1000, step="D"), "weekly"),
    "yearly, threefold, 300 in 3 years": (arrivals(wave(3, 365.25), 300, 1096), "yearly"),
    "yearly, threefold, 300 dates in 10 years": (
        arrivals(wave(3, 365.25), 300, 3653, step="D"),
        "yearly",
    ),
}
NO_CYCLE = {
    "20 dates in 10 years": arrivals(constant, 20, 3653, step="D"),
    "300 in 3 days": arrivals(constant, 300, 3),
    "300 dates in 3 years": arrivals(constant, 300, 1096, step="D"),
    "300 in 30 days, hours": arrivals(constant, 300, 30, step="h"),
    "3,000 in 3 years, seconds": arrivals(constant, 3000, 1096, step="s"),
    "20,000 dates in 30 days": arrivals(constant, 20_000, 30, step="D"),
}
# Each is rejected, but has no cycle to be named.
NOT_A_CYCLE = {
    "clusters of 8, 2,500 in 1,000 days": arrivals(constant, 2500, 1000, clusters(8)),
    "clusters of 8, 500 in 20 days": arrivals(constant, 500, 20, clusters(8)),
    "days that differ, 30,000 in 30 days": shop(1000, 30_000, constant),
    "a rate that triples, 3,000 in 3 years": arrivals(lambda days: 548 + days, 3000, 1096),
}
VARYING = {
    f"{per_day:,} a day, {n:,} events, {name}": shop(per_day, n, **options)
    for per_day, n in [
        (15, 900),
        (15, 30_000),
        (100, 500),
        (100, 20_000),
        (1000, 5000),
        (10_000, 50_000),
    ]
    for name, options in {
        "seconds": {"step": "s"},
        "minutes, open 9 to 17": {"step": "min", "rate": open_between(9, 17)},
        "awkward opening times, hours differ": {
            "rate": open_between(25 / 3, 17.5, 14.5, 0.5),
            "hours_differ": 0.3,
        },
    }.items()
}
# Each with the power that an independent prototype had in 500 events.
GAP_FAULTS = {
    "gamma(1.25) gaps": (gamma(1.25), 0.88),
    "gamma(0.82) gaps": (gamma(0.82), 0.84),
    "a dead time of 2%": (dead_time(0.02), 0.81),
    "4% come in pairs": (pairs(0.04), 1.0),
    "clusters of 8": (clusters(8), 1.0),
}
TRUE_MODELS = {
    "Hawkes, 500": trials(rescaled_hawkes, 500),
    "Hawkes, 30": trials(rescaled_hawkes, 30),
    "Hawkes, 100 trials of 3": trials(rescaled_hawkes, 300, 100),
    "regular renewal, 500": trials(rescaled_renewal(3), 500),
    "regular renewal, 200 trials of 2": trials(rescaled_renewal(3), 400, 200),
    "bursty renewal, 1,000 trials of 3": trials(rescaled_renewal(0.6), 3000, 1000),
    "spikes, 2,000 bins": binned(2000),
    "spikes, 100 trials of 100 bins": binned(100, 100),
    "spikes at a chance of 0.35, 100 trials": binned(100, 100, 0.35),
    "Poisson counts of 3, 20 trials": binned(20, 20, 3.0, binary=False),
}
# Each with its check, and the power that it should have.
WRONG_MODELS = {
    "a rate 20% too high": (unit_rate(exponential, factor=1.2), "level", 0.9),
    "a rate 20% too low": (unit_rate(exponential, factor=0.8), "level", 0.9),
    "a true rate 20% higher": (unit_rate(exponential, factor=1 / 1.2), "level", 0.9),
    "a missed refractory period of 5%": (unit_rate(dead_time(0.05)), "gaps", 0.8),
}

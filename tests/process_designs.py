"""Processes of events in time. Each design draws the arguments of `ProcessCheck.fit`."""

import numpy as np
from scipy import special

DAYS = 365.0


def windows(rng, k, late=False):
    """Unequal windows within a year. With ``late``, half of them start after age 0."""
    if k == 1:
        return np.array([0.3 * DAYS * late]), np.array([DAYS])
    ends = DAYS * rng.uniform(0.3, 1, k)
    return late * ends * rng.uniform(0, 0.8, k) * (np.arange(k) % 2), ends


def arguments(times, systems, starts, ends=None):
    if starts.size == 1:
        return {"times": times, "start": starts[0], "end": None if ends is None else ends[0]}
    named = {
        "start": dict(enumerate(starts)),
        "end": ends if ends is None else dict(enumerate(ends)),
    }
    return {"times": times, "groups": systems, **named}


def ended_at_times(n, k=1, shape=1.0, late=False, rates=None):
    """n events in all, of a power law. ``rates`` draws a factor for each system."""

    def draw(rng):
        starts, ends = windows(rng, k, late)
        low, high = starts**shape, ends**shape
        weights = (high - low) * (1.0 if rates is None else rates(rng, k))
        systems = rng.choice(k, n, p=weights / weights.sum())
        return arguments(
            rng.uniform(low[systems], high[systems]) ** (1 / shape), systems, starts, ends
        )

    return draw


def ended_at_events(n, k=1, shape=1.0, late=False, mixed=False):
    """Each system is watched up to a set count. With ``mixed``, up to that or to a set time."""

    def draw(rng):
        starts, ends = windows(rng, k, late)
        each = n // k
        gaps = rng.exponential(DAYS**shape / each / (1 + mixed), (k, each))
        times = (starts[:, None] ** shape + gaps.cumsum(axis=1)) ** (1 / shape)
        ends = np.minimum(ends, times[:, -1]) if mixed else times[:, -1]
        seen = times <= ends[:, None]
        return arguments(times[seen], np.nonzero(seen)[0], starts, ends if mixed or k > 1 else None)

    return draw


def rounded(design, how=np.round, step=1.0, bounds=np.round, declared="auto"):
    """The same design with its times in whole steps, and its windows too unless ``bounds`` is None.

    A window is exact to the step, as when a record runs from one midnight to another.
    """

    def to_step(function, values):
        if isinstance(values, dict):
            return {key: to_step(function, value) for key, value in values.items()}
        return values if values is None or function is None else function(values / step) * step

    def draw(rng):
        data = design(rng)
        limits = {name: to_step(bounds, data.get(name)) for name in ("start", "end")}
        return data | limits | {"times": to_step(how, data["times"])}

    draw.resolution, draw.rounding = step, declared
    return draw


def with_rate(rate, n=50):
    """One system's n events, from this rate on (0, 1)."""
    grid = np.linspace(0, 1, 20_001)
    cumulative = np.append(0, np.cumsum(rate((grid[1:] + grid[:-1]) / 2)))
    return lambda rng: {
        "times": np.interp(rng.random(n), cumulative / cumulative[-1], grid),
        "end": 1,
    }


def weibull(shape):
    return lambda rng, size: rng.weibull(shape, size) / special.gamma(1 + 1 / shape)


def gamma(shape):
    return lambda rng, size: rng.gamma(shape, 1 / shape, size)


def lognormal(sigma):
    return lambda rng, size: rng.lognormal(-(sigma**2) / 2, sigma, size)


def dependent(correlation):
    """Exponential gaps, joined by a normal copula of this lag-one correlation."""

    def gaps(rng, size):
        z = rng.standard_normal(size)
        for i in range(1, z.shape[-1]):
            z[..., i] = correlation * z[..., i - 1] + np.sqrt(1 - correlation**2) * z[..., i]
        return -special.log_ndtr(z)

    return gaps


def renewals(gaps, n=50, k=1):
    """One system up to its n-th event, or a fleet that expects about n events in its windows."""

    def draw(rng):
        if k == 1:
            return {"times": gaps(rng, n).cumsum()}
        starts, ends = windows(rng, k)
        times = gaps(rng, (k, 10 * n // k + 30)).cumsum(axis=1) * ends.sum() / n
        seen = times < ends[:, None]
        return arguments(times[seen], np.nonzero(seen)[0], starts, ends)

    return draw


def worse_watched_less(n, k, shape=1.0):
    """Unequal rates, and the higher a system's is, the sooner its record ends."""

    def draw(rng):
        rates = rng.gamma(2, 0.5, k)
        ends = DAYS / (0.3 + rates) ** (0.7 / shape)
        systems = rng.choice(k, n, p=(weights := rates * ends**shape) / weights.sum())
        return arguments(ends[systems] * rng.random(n) ** (1 / shape), systems, np.zeros(k), ends)

    return draw


def with_known_scale(rng, n, k, shape, late, stopped):
    """Return data with n events, or a Poisson count of that mean, and the true scale."""
    if stopped:
        return ended_at_events(n, k, shape, late)(rng), DAYS / (n // k) ** (1 / shape)
    starts, ends = windows(rng, k, late)
    low, high = starts**shape, ends**shape
    systems = np.repeat(np.arange(k), rng.poisson(n * (high - low) / np.sum(high - low)))
    times = rng.uniform(low[systems], high[systems]) ** (1 / shape)
    bounds = {"start": dict(enumerate(starts)), "end": dict(enumerate(ends))}
    return {"times": times, "groups": systems, **bounds}, (np.sum(high - low) / n) ** (1 / shape)


def in_days(design, days):
    """A design on (0, 1), with its times rounded down to so many days."""

    def draw(rng):
        return {"times": np.floor(design(rng)["times"] * days), "end": days}

    draw.resolution = 1
    return draw


def one_bad_system(factor):
    return lambda rng, k: np.where(np.arange(k) == 0, factor, 1.0)


# Each fault with its true check, and the power that an independent prototype had.
FAULTS = {
    "power law, shape 1.6": (ended_at_times(50, shape=1.6), "trend", 0.73),
    "power law, shape 0.65": (ended_at_times(50, shape=0.65), "trend", 0.72),
    "a step of 2.5 times, at 60%": (with_rate(lambda u: 1 + 1.5 * (u > 0.6)), "trend", 0.72),
    "a bathtub": (with_rate(lambda u: 1 + 12 * (u - 0.5) ** 2), "trend", 0.72),
    "Weibull(1.5) gaps": (renewals(weibull(1.5)), "gaps", 0.83),
    "gamma(0.55) gaps": (renewals(gamma(0.55)), "gaps", 0.83),
    "gaps correlated by 0.5": (renewals(dependent(0.5)), "serial", 0.76),
    "fleet, shape 1.4": (ended_at_times(100, 20, 1.4), "trend", 0.75),
    "fleet, shape 0.75": (ended_at_times(100, 20, 0.75), "trend", 0.63),
    "fleet, Weibull(1.5) gaps": (renewals(weibull(1.5), 100, 20), "gaps", 0.57),
    "fleet, gamma(0.6) gaps": (renewals(gamma(0.6), 100, 20), "gaps", 0.92),
    "fleet, gamma(3) rates": (ended_at_times(100, 20, rates=gamma(3)), "systems", 0.78),
}

HARD_FAULTS = {
    "shape 4, 200 events": (ended_at_times(200, shape=4), "trend", None),
    "shape 0.3, 12 events": (ended_at_times(12, shape=0.3), "trend", None),
    "a step of 20 times, 200 events": (with_rate(lambda u: 1 + 19 * (u > 0.7), 200), "trend", None),
    "a step of 1.3 times, 20,000": (
        with_rate(lambda u: 1 + 0.3 * (u > 0.6), 20_000),
        "trend",
        None,
    ),
    "no events after half-way, 30": (with_rate(lambda u: u < 0.5, 30), "trend", None),
    "a step of 2 times, 200 in 30 days": (
        in_days(with_rate(lambda u: 1 + (u > 0.6), 200), 30),
        "trend",
        None,
    ),
    "a silence of 3%, 1,000 events": (
        with_rate(lambda u: abs(u - 0.4) > 0.015, 1000),
        "gaps",
        None,
    ),
    "gamma(0.1) gaps, 200": (renewals(gamma(0.1), 200), "gaps", None),
    "gamma(0.1) gaps, 20,000": (renewals(gamma(0.1), 20_000), "gaps", None),
    "Weibull(8) gaps, 12": (renewals(weibull(8), 12), "gaps", None),
    "log-normal(1) gaps, 200": (renewals(lognormal(1), 200), "gaps", None),
    "gamma(0.55) gaps, 200 in whole mean gaps": (rounded(renewals(gamma(0.55), 200)), "gaps", None),
    "Weibull(1.5) gaps, 200 in whole mean gaps": (
        rounded(renewals(weibull(1.5), 200)),
        "gaps",
        None,
    ),
    "gaps correlated by 0.9, 200": (renewals(dependent(0.9), 200), "serial", None),
    "gaps correlated by -0.5": (renewals(dependent(-0.5)), "serial", None),
    "30 cycles of ±50%, 1,000": (
        with_rate(lambda u: 1 + np.sin(60 * np.pi * u) / 2, 1000),
        "serial",
        None,
    ),
    "fleet, gamma(0.2) gaps": (renewals(gamma(0.2), 200, 20), "gaps", None),
    "fleet, shape 3, late starts": (ended_at_times(100, 20, 3, True), "trend", None),
    "fleet, gamma(0.5) rates": (ended_at_times(200, 20, rates=gamma(0.5)), "systems", None),
    "1 of 1,000 has 10 times the rate": (
        ended_at_times(2000, 1000, rates=one_bad_system(10)),
        "systems",
        None,
    ),
}


def in_months(k, mean, how, rounded_ends=False, all_listed=True):
    """A fleet that expects ``mean`` events of a system in 12 months, and its true MTBF by then.

    The systems of a fleet are watched for 4 to 12 months, and a lone one for 12.
    """

    def of_shape(shape):
        def draw(rng):
            ends = np.append(12.0, rng.uniform(4, 12, k - 1))
            ends = ends if rounded_ends else np.ceil(ends)
            systems = np.repeat(np.arange(k), rng.poisson(mean * (ends / 12) ** shape))
            times = how(ends[systems] * rng.random(systems.size) ** (1 / shape))
            ends = how(ends) if rounded_ends else ends
            end = dict(enumerate(ends)) if all_listed else ends[systems]
            return {"times": times, "groups": systems, "end": end}, 12 / mean / shape

        return draw

    return of_shape


MONTHLY = {
    "one system, 200 events, up": in_months(1, 200, np.ceil),
    "one system, 200 events, down": in_months(1, 200, np.floor),
    "one system, 200 events, nearest": in_months(1, 200, np.round),
    "30 systems, up": in_months(30, 6, np.ceil),
    "30 systems, down": in_months(30, 6, np.floor),
    "1,000 systems, up": in_months(1000, 6, np.ceil),
    "1,000 systems, down": in_months(1000, 6, np.floor),
    "1,000 systems, nearest": in_months(1000, 6, np.round),
    "300 systems, ends rounded up too": in_months(300, 6, np.ceil, rounded_ends=True),
    "200 systems, those without events missing": in_months(200, 1.5, np.ceil, all_listed=False),
    "the same in exact times": in_months(200, 1.5, np.asarray, all_listed=False),
}


# The true shape of each model.
MODELS = {"constant": 1.0, "power-law, 0.5": 0.5, "power-law, 2": 2.0}


def _times(n, k=1, late=False):
    return lambda shape: ended_at_times(n, k, shape, late)


def _events(n, k=1, late=False, mixed=False):
    return lambda shape: ended_at_events(n, k, shape, late, mixed)


def _rounded(design, *how, **options):
    return lambda shape: rounded(design(shape), *how, **options)


EXACT = {
    "10, to a time": _times(10),
    "10, to an event": _events(10),
    "10, late start": _times(10, late=True),
    "10, late start, to an event": _events(10, late=True),
    "200, to a time": _times(200),
    "200, late start": _times(200, late=True),
    "10 in 5 systems": _times(10, 5),
    "10 in 5, late starts": _times(10, 5, True),
    "10 in 5, to events": _events(10, 5),
    "100 in 5, late starts": _times(100, 5, True),
    "100 in 20, late starts": _times(100, 20, True),
    "100 in 20, late starts, to events": _events(100, 20, True),
    "about 100 in 20, to a time or a count": _events(100, 20, True, True),
    "10 in 1,000, late starts": _times(10, 1000, True),
    "500 in 1,000, late starts": _times(500, 1000, True),
}
ROUNDED = {
    "10 in a year": _rounded(_times(10)),
    "50, to an event": _rounded(_events(50)),
    "50, rounded down": _rounded(_times(50), np.floor),
    "50, rounded up": _rounded(_times(50), np.ceil),
    "500": _rounded(_times(500)),
    "500, rounded down": _rounded(_times(500), np.floor),
    "500, rounded up": _rounded(_times(500), np.ceil),
    "500, to an event, rounded down": _rounded(_events(500), np.floor),
    "200 in 12 months": _rounded(_times(200), np.floor, 365 / 12),
    "200 in 12 months, direction given": _rounded(_times(200), np.floor, 365 / 12, declared="down"),
    "100 in 20, late starts": _rounded(_times(100, 20, True)),
    "100 in 20, exact windows, rounded down": _rounded(
        _times(100, 20, True), np.floor, bounds=None
    ),
    "100 in 20, to events, weeks": _rounded(_events(100, 20), step=7),
    "500 in 20, weeks, rounded down": _rounded(_times(500, 20, True), np.floor, 7, np.floor),
}
LARGE = {
    "2,100": _times(2100),
    "2,100, late start": _times(2100, late=True),
    "2,100 in 5, late starts": _times(2100, 5, True),
    "2,100 in 1,000, late starts": _times(2100, 1000, True),
    "4,000 in 1,000, to events": _events(4000, 1000, True),
    "20,000 in 6,000, late starts": _times(20_000, 6000, True),
    "18,000 in 6,000, to events": _events(18_000, 6000),
    "20,000, days": _rounded(_times(20_000)),
    "20,000, days, rounded down": _rounded(_times(20_000), np.floor),
    "20,000, to an event, days": _rounded(_events(20_000)),
    "5,000 in 200, late starts, days": _rounded(_times(5000, 200, True)),
}
# The arguments n, k, late and stopped of `with_known_scale`.
KNOWN_SCALE = {
    f"{n} in {k}{', late starts' * late}, to {'an event' if stopped else 'a time'}": (
        n,
        k,
        late,
        stopped,
    )
    for n, k, late, stopped in [
        *((n, 1, False, stopped) for stopped in (False, True) for n in (10, 15, 30, 200)),
        (20, 1, True, False),
        (20, 1, True, True),
        (10, 5, True, False),
        (20, 5, False, True),
        (100, 20, True, False),
        (100, 20, True, True),
    ]
}

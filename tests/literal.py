"""Each statistic as its definition reads: integrals by quadrature, U-statistics by enumeration.

Nothing here uses the package. Every function takes the raw sample, sorted.
"""

import itertools
import math

import numpy as np
from scipy import integrate, optimize, special


def scaled(x):
    return x / x.mean()


def uniforms(x):
    return -np.expm1(-scaled(x))


def spacings(x):
    return np.arange(len(x), 0, -1) * np.diff(x, prepend=0)


def ranks(x):
    return np.arange(1, len(x) + 1)


def integral(function, breaks):
    breaks = np.unique(breaks)
    options = {"epsabs": 1e-15, "epsrel": 1e-11, "limit": 500}
    return sum(integrate.quad(function, a, b, **options)[0] for a, b in itertools.pairwise(breaks))


def over_lifetimes(function, y):
    return len(y) * integral(function, [0, *y, y[-1] + 60])


def over_transform(function, a):
    return integral(
        lambda t: function(t) ** 2 * math.exp(-a * t), np.r_[0, np.geomspace(1e-3, 60, 60) / a]
    )


def conditional_moment(x, a=1.0, density=lambda t, y: math.exp(-t)):
    y = scaled(x)
    return sum(
        (np.mean(y**2 * (y > t)) - 2 * np.mean(y > t) - density(t, y) * (t**2 + 2 * t)) ** 2
        * math.exp(-a * t)
        for t in y
    )


def conditional_moment_kernel(x, a=1.0, bandwidth=None):
    y = scaled(x)
    quartiles = np.subtract(*np.percentile(y, [75, 25]))
    h = bandwidth or 0.9 * min(y.std(ddof=1), quartiles / 1.34) * len(y) ** -0.2
    return conditional_moment(
        x, a, lambda t, y: np.mean(np.exp(-0.5 * ((t - y) / h) ** 2)) / (h * math.sqrt(2 * math.pi))
    )


def kolmogorov_smirnov(x):
    z = uniforms(x)
    return max(max(abs(np.mean(z <= t) - t), abs(np.mean(z < t) - t)) for t in z)


def weighted_edf(x, variance):
    """The variance is given as a function of t and s = 1 - t, each exact at its own end."""
    y = scaled(x)

    def integrand(u):
        t, s = -math.expm1(-u), math.exp(-u)
        gap = np.mean(y <= u) - t if u < 1 else s - np.mean(y > u)
        return gap**2 / variance(t, s, u) * s

    return over_lifetimes(integrand, y)


def standardised_process(x):
    z, n = uniforms(x), len(x)
    return np.array(
        [
            math.sqrt(n)
            * (np.mean(z <= t) - t)
            / math.sqrt(t * (1 - t) - ((1 - t) * math.log(1 - t)) ** 2)
            for t in np.arange(1, n) / n
        ]
    )


def residual_life_sup(x):
    y = scaled(x)
    gaps = [np.minimum(y, t).mean() - np.mean(below) for t in y for below in (y <= t, y < t)]
    return math.sqrt(len(y)) * np.abs(gaps).max()


def residual_life_integral(x):
    y = scaled(x)
    return over_lifetimes(
        lambda t: (np.minimum(y, t).mean() - np.mean(y <= t)) ** 2 * math.exp(-t), y
    )


def klar(x, a=1.0):
    y = scaled(x)
    return a**3 * over_lifetimes(
        lambda t: (np.maximum(y - t, 0).mean() - math.exp(-t)) ** 2 * math.exp(-a * t), y
    )


def baringhaus_henze(y, w, a):
    return len(y) * over_transform(lambda t: w @ ((1 - (1 + t) * y) * np.exp(-t * y)), a)


def laplace(y, w, a):
    return len(y) * over_transform(lambda t: (w @ np.exp(-t * y) - 1 / (1 + t)) * (1 + t), a)


def henze(y, w, a):
    return len(y) * over_transform(lambda t: w @ np.exp(-t * y) - 1 / (1 + t), a)


def characteristic(y, w, a):
    return len(y) * over_transform(lambda t: w @ (np.sin(t * y) - t * np.cos(t * y)), a)


def complete(weighted, default):
    return lambda x, a=default: weighted(scaled(x), np.full(len(x), 1 / len(x)), a)


def clamped(x, i):
    return x[np.clip(i, 0, len(x) - 1)]


def vasicek(x, m=None):
    n = len(x)
    m = m or math.floor(math.sqrt(n) + 0.5)
    entropy = np.mean(
        [math.log(n / (2 * m) * (clamped(x, i + m) - clamped(x, i - m))) for i in range(n)]
    )
    return math.exp(entropy) / x.mean()


def correa(x, m=5):
    n, offsets, logs = len(x), np.arange(-m, m + 1), []
    for i in range(n):
        window = clamped(x, i + offsets) - clamped(x, i + offsets).mean()
        logs.append(math.log(window @ offsets / (n * window @ window)))
    return math.exp(-np.mean(logs)) / math.exp(math.log(x.mean()) + 1)


def quantile(t):
    return -np.log1p(-t)


def cell_integrals(function, n):
    """Of function(H(t)) over each ((i - 1)/n, i/n)."""
    edges = [*quantile(np.arange(n) / n), 80]
    return (integral(lambda u: function(u) * math.exp(-u), e) for e in itertools.pairwise(edges))


def wasserstein(x):
    return (
        2 * (np.fromiter(cell_integrals(lambda u: u, len(x)), float) @ x / 2) ** 2 / np.mean(x**2)
    )


def weighted_wasserstein(x):
    n = len(x)
    b = np.fromiter(cell_integrals(lambda u: (u >= quantile(1 / n)) / u, n), float)
    b[0] = 1 / (n * quantile(1 / (2 * n)))
    return x.mean() ** 2 / (b @ x**2)


def smooth(x, max_order=5):
    n, j = len(x), np.arange(1, max_order + 1)
    u = np.array([special.eval_sh_legendre(k, uniforms(x)).mean() for k in j]) * np.sqrt(2 * j + 1)
    v = np.sqrt(2 * j + 1) / (j * (j + 1))
    w = [n * (u[:k] @ u[:k] + (k + 1) ** 2 * (v[:k] @ u[:k]) ** 2) for k in j]
    return w[np.argmax(w - j * math.log(n))]


def extropy_kernel(triple):
    return (sum(triple) - 9 * min(triple)) / 3


def baratpour_rad(x):
    n, moment = len(x), (x**2).sum() / (2 * x.sum())
    total = sum((n - i) / n * math.log((n - i) / n) * (x[i] - x[i - 1]) for i in range(1, n))
    return (total + moment) / moment


def rossberg(x):
    triples = np.array([b - a for a, b, _ in itertools.combinations(x, 3)])
    pairs = np.array([min(pair) for pair in itertools.combinations(x, 2)])
    return np.mean([np.mean(triples < t) - np.mean(pairs < t) for t in x])


def weibull_ratio(x):
    y, n = scaled(x), len(x)
    logs = np.log(y)
    k = optimize.brentq(
        lambda k: 1 / k + logs.mean() - y**k @ logs / (y**k).sum(), 0.01, 50, xtol=1e-14
    )
    rate = 1 / np.mean(y**k)
    return 2 * (np.sum(np.log(rate * k * y ** (k - 1)) - rate * y**k) + n)


def harris(x, r=None):
    d, r = spacings(x), r or round(len(x) / 4)
    return np.r_[d[:r], d[-r:]].mean() / d[r:-r].mean()


def gnedenko(x, r=None):
    d, r = spacings(x), r or round(len(x) / 2)
    return d[:r].mean() / d[r:].mean()


def kochar(x):
    n, u = len(x), ranks(x) / (len(x) + 1)
    return math.sqrt(108 * n / 17) * (2 * (1 - u) * (1 - np.log(1 - u)) - 1) @ x / x.sum()


def epstein(x):
    n, d = len(x), spacings(x)
    return 2 * n * (math.log(d.mean()) - np.log(d).mean()) / (1 + (n + 1) / (6 * n))


def midpoints(x):
    return (ranks(x) - 0.5) / len(x)


def hazard_shapes(s):
    """(weight, length, log hazard), written out apart from the library's table."""
    age, ends = -np.log(1 - s), (0.003, 0.03, 0.1)
    smooth = [
        (33, 2, np.log(age)),
        (3, 0.5, np.log(s)),
        (2, 6, s),
        (1, 3, age),
        (5, 1, np.log(s) - 4 * s),
        (0, 2, np.log(s) - 2 * s),
        (2, 0.5, np.log(s * (1 - s))),
        (3, 0, np.exp(-s / 0.3)),
    ]
    smooth += [(0.3, 0.6, np.exp(-((s - c) ** 2) / 0.02)) for c in (0.2, 0.35, 0.5, 0.65, 0.8)]
    smooth += [(1 / 3, w, np.exp(-s / e)) for w, e in zip((12, 8, 1), ends, strict=True)]
    smooth += [(1 / 3, w, np.exp((s - 1) / e)) for w, e in zip((1, 1, 0), ends, strict=True)]
    for k, wave in itertools.product((3, 4, 6), (np.cos, np.sin)):
        weight = {3: 0.25, 4: 0.15, 6: 0.05}[k]
        smooth.append((weight, weight, wave(k * math.pi * s)))
    shapes = [(w, 3, sign * g) for up, down, g in smooth for w, sign in ((up, 1), (down, -1))]
    return shapes + [(2 / 3, 8, np.exp(-s / e)) for e in (0.003, 0.01, 0.03)]


def hazard_shape(x):
    """Each likelihood ratio is the Bayes factor of the spacings, with the scale integrated out."""
    n, d = len(x), spacings(scaled(x))
    edges = sorted({round(n * (1 - math.cos(math.pi * j / 64)) / 2) for j in range(65)})
    s = np.concatenate([[(a + b) / (2 * n)] * (b - a) for a, b in itertools.pairwise(edges)])
    weights, lengths, shapes = zip(*hazard_shapes(s), strict=True)

    def log_marginal(g):
        """The density of the spacings at rates exp(g + u), summed over a fine grid of u."""
        rates = np.exp(g + np.linspace(-12, 4, 801)[:, None])
        return special.logsumexp(np.sum(np.log(rates) - rates * d, axis=1))

    ratios = [
        log_marginal(length * (g - g.mean()) / np.linalg.norm(g - g.mean())) - log_marginal(0 * s)
        for length, g in zip(lengths, shapes, strict=True)
    ]
    return special.logsumexp(ratios, b=np.divide(weights, sum(weights)))


STATISTICS = {
    "ConditionalMomentTest": conditional_moment,
    "ConditionalMomentKernelTest": conditional_moment_kernel,
    "KolmogorovSmirnovTest": kolmogorov_smirnov,
    "CramerVonMisesTest": lambda x: weighted_edf(x, lambda t, s, u: 1),
    "AndersonDarlingTest": lambda x: weighted_edf(x, lambda t, s, u: t * s),
    "WeightedAndersonDarlingTest": lambda x: weighted_edf(x, lambda t, s, u: t * s - (s * u) ** 2),
    "WeightedKSTest": lambda x: np.abs(standardised_process(x)).max(),
    "MeanResidualLifeKSTest": residual_life_sup,
    "MeanResidualLifeCvMTest": residual_life_integral,
    "EppsPulleyTest": lambda x: math.sqrt(48 * len(x)) * (np.exp(-scaled(x)).mean() - 0.5),
    "GiniTest": lambda x: (
        np.mean([abs(a - b) for a, b in itertools.permutations(scaled(x), 2)]) / 2
    ),
    "ShapiroWilkTest": lambda x: x.mean() ** 2 / x.var(ddof=1),
    "CoxOakesTest": lambda x: len(x) + np.sum((1 - scaled(x)) * np.log(scaled(x))),
    "VasicekEntropyTest": vasicek,
    "BaringhausHenzeTest": complete(baringhaus_henze, 1.5),
    "HenzeMeintanisTest": complete(characteristic, 2.5),
    "HenzeMeintanisLaplaceTest": complete(laplace, 0.25),
    "HenzeTest": complete(henze, 1.0),
    "DeWetVenterTest": lambda x: (
        x.mean() / np.mean(x**2 / quantile(ranks(x) / (len(x) + 1))) ** 0.5
    ),
    "WassersteinTest": wasserstein,
    "WeightedWassersteinTest": weighted_wasserstein,
    "SmoothTest": smooth,
    "SurvivalExtropyTest": lambda x: np.mean(
        [*map(extropy_kernel, itertools.combinations(scaled(x), 3))]
    ),
    "ZardashtTest": lambda x: np.mean(scaled(x) * np.exp(-scaled(x))),
    "BaratpourRadTest": baratpour_rad,
    "FinkelsteinSchaferTest": lambda x: sum(
        max(abs(z - i / len(x)), abs(z - (i - 1) / len(x))) for i, z in enumerate(uniforms(x), 1)
    ),
    "CorreaEntropyTest": correa,
    "AhsanullahTest": lambda x: np.mean(
        [int(abs(a - b) < c) - int(2 * min(a, b) < c) for a, b, c in itertools.product(x, repeat=3)]
    ),
    "AtkinsonTest": lambda x, p=0.99: (
        math.sqrt(len(x)) * abs(np.mean(scaled(x) ** p) ** (1 / p) - math.gamma(1 + p) ** (1 / p))
    ),
    "DeshpandeTest": lambda x, b=0.44: np.mean(
        [u > b * v for u, v in itertools.permutations(x, 2)]
    ),
    "EpsteinTest": epstein,
    "FroziniTest": lambda x: np.abs(uniforms(x) - midpoints(x)).sum() / math.sqrt(len(x)),
    "GnedenkoTest": gnedenko,
    "HarrisTest": harris,
    "HegazyGreenTest": lambda x, power=1: np.mean(
        np.abs(scaled(x) - quantile(ranks(x) / (len(x) + 1))) ** power
    ),
    "HollanderProschanTest": lambda x: np.mean(
        [a > b + c for a, b, c in itertools.permutations(x, 3)]
    ),
    "KimberMichaelTest": lambda x: (
        2 / math.pi * np.abs(np.arcsin(uniforms(x) ** 0.5) - np.arcsin(midpoints(x) ** 0.5)).max()
    ),
    "KocharTest": kochar,
    "LorenzTest": lambda x, p=0.5: x[: math.floor(len(x) * p)].sum() / x.sum(),
    "MoranTest": lambda x: np.euler_gamma + np.log(scaled(x)).mean(),
    "PietraTest": lambda x: np.abs(scaled(x) - 1).mean() / 2,
    "RossbergTest": rossberg,
    "ShiftedShapiroWilkTest": lambda x: (
        len(x) * (x.mean() - x[0]) ** 2 / ((len(x) - 1) * np.sum((x - x.mean()) ** 2))
    ),
    "WongWongTest": lambda x: x[-1] / x[0],
    "PatwardhanTest": lambda x: len(x) * (len(x) + 1) * np.sum(spacings(x) ** 2) / x.sum() ** 2,
    "KlarTest": klar,
    "WeibullLikelihoodRatioTest": weibull_ratio,
    "HazardShapeTest": hazard_shape,
}

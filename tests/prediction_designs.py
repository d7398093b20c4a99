"""New units for a model that predicts H = t^1.5 exp(0.7 a + 0.4 b), and ways to record them."""

import warnings
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize, stats

import exptests as et
from exptests._checks.predictions.held_out_rows import refuse_training_rows
from exptests._data.record import Record

SHAPE = 1.5
_LOGNORMAL = stats.lognorm(0.8, scale=0.75)


def log_risk(X):
    return 0.7 * X["a"].to_numpy() + 0.4 * X["b"].to_numpy()


def curves(risk=log_risk, shape=SHAPE):
    def weibull(X, times):
        return np.exp(-np.exp(risk(X))[:, None] * np.asarray(times) ** shape)

    return weibull


def as_steps(model, knots):
    """The model at these ages alone, carried forward."""
    knots = np.append(0.0, knots)
    return lambda X, times: model(X, knots[np.searchsorted(knots, times, side="right") - 1])


@cache
def censoring_rate(share):
    """The rate of exponential censoring that takes this share of the model's own units."""
    rng = np.random.default_rng(0)
    lives = (rng.exponential(size=10**5) / rng.lognormal(0, 0.65**0.5, 10**5)) ** (1 / SHAPE)
    return optimize.brentq(lambda rate: np.exp(-rate * lives).mean() - (1 - share), 0, 1e3)


FAULTS = {
    "As predicted": {},
    "Every hazard 35% higher": {"truth": lambda X: log_risk(X) + np.log(1.35)},
    "Effects 0.7 as large": {"truth": lambda X: 0.7 * log_risk(X)},
    "A shape of 1.25": {"shape": 1.25},
    "A further 0.35 c": {"truth": lambda X: log_risk(X) + 0.35 * X["c"].to_numpy()},
    "A further 0.25 (a² - 1)": {
        "truth": lambda X: log_risk(X) + 0.25 * (X["a"] ** 2 - 1).to_numpy()
    },
}


@dataclass
class Design:
    """`step` rounds the times and the entries; `knots` makes the model a step function.

    A `lognormal` baseline is no power of age, so its steps cannot be interpolated exactly.
    """

    n: int = 300
    censored: float = 0.3
    predicted: object = log_risk
    truth: object = None
    shape: float = SHAPE
    censoring_effect: float = 0.0
    end: float = np.inf
    latest_entry: float = 0.0
    step: float | None = None
    rounding: str = "up"
    knots: object = None
    lognormal: bool = False
    columns: object = None
    options: dict = field(default_factory=dict)

    @property
    def model(self):
        weibull = curves(self.predicted)

        def smooth(X, t):
            return weibull(X, (-_LOGNORMAL.logsf(t)) ** (1 / SHAPE) if self.lognormal else t)

        return smooth if self.knots is None else as_steps(smooth, self.knots)

    def draw(self, rng):
        n = self.n
        X = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
        X = X if self.columns is None else X.assign(**self.columns(rng, X))
        risk, entry = np.exp((self.truth or self.predicted)(X)), self.latest_entry * rng.random(n)
        lives = (entry**self.shape + rng.exponential(size=n) / risk) ** (1 / self.shape)
        rate = censoring_rate(self.censored) * np.exp(self.censoring_effect * X["a"].to_numpy())
        with np.errstate(divide="ignore"):
            exits = np.minimum(entry + rng.exponential(size=n) / rate, self.end)
        if self.step and self.options.get("censored_times", "rounded") != "rounded":
            exits = self.step * np.ceil(exits / self.step)
        if self.lognormal:
            lives = _LOGNORMAL.isf(np.exp(-(lives**SHAPE)))
        df = X.assign(time=np.minimum(lives, exits), event=lives <= exits, entry=entry)
        if self.step:
            move = {"up": np.ceil, "down": np.floor, "nearest": np.rint}[self.rounding]
            df[["time", "entry"]] = self.step * move(df[["time", "entry"]] / self.step)
        return df if self.latest_entry else df.drop(columns="entry")

    def fit(self, df, rng, n_resamples=199):
        options = {"bootstrapper": et.ParametricBootstrap(n_resamples), "random_state": rng}
        if self.step:
            options |= {"resolution": self.step, "rounding": self.rounding}
            options |= {"censored_times": "rounded"}
        check = et.PredictionCheck(self.model, **options | self.options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", et.ExpTestsWarning)
            return check.fit(df, "time", "event", entry="entry" if self.latest_entry else None)

    def __call__(self, rng, n_resamples=199):
        return self.fit(self.draw(rng), rng, n_resamples).result_


def d_calibration(df, n_bins=10):
    """The p-value of Haider and others (2020): a survivor is spread over the bins below its S."""
    survival = np.exp(-np.exp(log_risk(df)) * df.time.to_numpy() ** SHAPE).clip(1e-300)
    edges, failed = np.linspace(0, 1, n_bins + 1), df.event.to_numpy()
    spread = np.diff(np.minimum(edges, survival[~failed, None])) / survival[~failed, None]
    return stats.chisquare(np.histogram(survival[failed], edges)[0] + spread.sum(axis=0)).pvalue


def _untidy(rng, X):
    n = len(X)
    return {
        "plan": rng.choice(list("ABCDEF"), n, p=[0.6, 0.25, 0.1, 0.03, 0.01, 0.01]),
        "region": rng.zipf(1.6, n).clip(max=40).astype(str),
        "fee": np.where(rng.random(n) < 0.1, np.nan, rng.lognormal(X["a"], 2)),
        "flag": rng.random(n) < 0.02,
    }


def noise(rng, X):
    return {f"x{i}": rng.normal(size=len(X)) for i in range(50)}


def _strong(X):
    return 4 * log_risk(X)


def _apart(X):
    return np.where(X["a"] > 0, 4.0, -4.0)


# A month is a twelfth of the scale.
MONTH = 1 / 12
_COARSE = np.arange(1, 7) / 3
_AS_RECORDED = dict.fromkeys(["resolution", "rounding", "censored_times"], "auto")
_INSPECTED = {"censored": 0.0, "step": 0.5, "end": 1.5, "options": {"censored_times": "exact"}}
SIZES = {
    "50 events, none censored": Design(50, 0.0),
    "50 events, 30% censored": Design(72),
    "50 events, 90% censored": Design(500, 0.9),
    "50 events, 90% censored at one time": Design(500, 0.0, end=0.185),
    "1,000 events": Design(1430),
    "50 events, censoring depends on a": Design(100, 0.5, censoring_effect=1.5),
    "500 events, censoring depends on a": Design(1000, 0.5, censoring_effect=1.5),
    "50 events, late entry": Design(65, latest_entry=1.5),
    "500 events, late entry": Design(650, latest_entry=1.5),
    "50 events, strong effects": Design(80, predicted=_strong),
    "50 events, groups that do not overlap": Design(100, 0.5, predicted=_apart),
    "50 events, rare levels and missing values": Design(72, columns=_untidy),
    "500 events, rare levels and missing values": Design(5000, 0.9, columns=_untidy),
    "50 events, 53 columns": Design(72, columns=noise),
    "50 events, months": Design(72, step=MONTH),
    "50 events, months, 90% censored": Design(500, 0.9, step=MONTH),
    "1,000 events, months": Design(1430, step=MONTH),
    "1,000 events, nearest month": Design(1430, step=MONTH, rounding="nearest"),
    "1,000 events, months rounded down": Design(1430, step=MONTH, rounding="down"),
    "1,000 events, months, late entry": Design(1300, step=MONTH, latest_entry=1.5),
    "1,000 events, months, ended mid-month": Design(2500, step=MONTH, end=0.8),
    "500 events, 3 inspections": Design(650, **_INSPECTED),
    "50 events, 6 steps": Design(80, knots=_COARSE),
    "1,000 events, 6 steps": Design(1600, knots=_COARSE),
    "1,000 events, 6 steps, months": Design(1600, knots=_COARSE, step=MONTH),
    "500 events, 6 steps, censoring depends on a": Design(
        1000, 0.5, censoring_effect=1.5, knots=_COARSE
    ),
    "500 events, 6 steps, log-normal": Design(800, knots=_COARSE, lognormal=True),
    "500 events, monthly steps, no resolution": Design(
        750, step=MONTH, knots=MONTH * np.arange(1, 25), options=_AS_RECORDED
    ),
}
_OVERFITTED, _FURTHER_C = FAULTS["Effects 0.7 as large"], FAULTS["A further 0.35 c"]
# Each has the check that should come first.
HARD_FAULTS = {
    "Effects 0.7 as large, months": (Design(step=MONTH, **_OVERFITTED), "spread"),
    "Effects 0.7 as large, 6 steps": (Design(knots=_COARSE, **_OVERFITTED), "spread"),
    "Effects 0.7 as large, late entry": (Design(latest_entry=1.5, **_OVERFITTED), "spread"),
    "Effects 1.4 times as large": (Design(truth=lambda X: 1.4 * log_risk(X)), "spread"),
    "Effects 4 times as strong, and 0.9 as large": (
        Design(predicted=_strong, truth=lambda X: 0.9 * _strong(X)),
        "spread",
    ),
    "Groups that do not overlap, a further 0.35 c": (
        Design(predicted=_apart, truth=lambda X: _apart(X) + 0.35 * X["c"].to_numpy()),
        "c",
    ),
    "A further 0.35 c, 3 inspections": (Design(**_INSPECTED, **_FURTHER_C), "c"),
    "A further 0.35 c, among 53 columns": (Design(columns=noise, **_FURTHER_C), "c"),
    "A further 1.5 c": (Design(truth=lambda X: log_risk(X) + 1.5 * X["c"].to_numpy()), "c"),
    "A further 0.25 (a² - 1)": (Design(**FAULTS["A further 0.25 (a² - 1)"]), "a"),
    "5 times the hazard in a level of 3%": (
        Design(
            columns=_untidy, truth=lambda X: log_risk(X) + np.log(5) * (X.plan == "D").to_numpy()
        ),
        "plan",
    ),
    "2.5 times the hazard where fee is missing": (
        Design(
            columns=_untidy, truth=lambda X: log_risk(X) + np.log(2.5) * X.fee.isna().to_numpy()
        ),
        "fee",
    ),
    "A shape of 1.25, months": (Design(step=MONTH, shape=1.25), "time"),
    "Hazards twice as high, 25 events": (
        Design(150, 0.9, truth=lambda X: log_risk(X) + np.log(2)),
        "level",
    ),
}
# Where the check is only approximate, or refuses.
LIMITS = {
    "10 events": Design(15),
    "20 events": Design(29),
    "20 events, 90% censored": Design(200, 0.9),
    "50 events, 6 steps, log-normal, 90% censored": Design(550, 0.9, knots=_COARSE, lognormal=True),
    "500 events, 6 steps, log-normal, 90% censored": Design(
        5500, 0.9, knots=_COARSE, lognormal=True
    ),
    "2,500 events, 6 steps, log-normal": Design(4000, knots=_COARSE, lognormal=True),
    "5,000 events, 6 steps, log-normal": Design(8000, knots=_COARSE, lognormal=True),
    "1,000 events, 6 steps, late entry": Design(1600, knots=_COARSE, latest_entry=1.5),
    "500 events, 6 steps, 90% censored": Design(5000, 0.9, knots=_COARSE),
    "50 events, 6 steps, 90% censored": Design(500, 0.9, knots=_COARSE),
    "500 events, months, 90% censored": Design(5000, 0.9, step=MONTH),
    "500 events, steps of half the scale": Design(715, step=0.5),
}


def is_refused(times, training, events=None):
    """Whether these times are taken for rows that the model was fitted to."""
    try:
        refuse_training_rows(
            Record(times, np.ones(times.size, bool) if events is None else events), training
        )
    except ValueError:
        return True
    return False

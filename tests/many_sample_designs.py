"""Many samples of 20 to 200 units, of which the first few have a Weibull shape other than 1."""

import numpy as np

# Whether about half of the units are censored, and the step as a share of the scale.
RECORDINGS = {
    "complete": (False, None),
    "censored": (True, None),
    "rounded": (False, 0.2),
    "rounded and censored": (True, 0.2),
}


def samples(rng, recording, n_samples, n_faulty=0, shape=5.0):
    """Return the list of the samples' times, and that of their events."""
    is_censored, step = RECORDINGS[recording]
    times, events = [], []
    for i, n in enumerate(rng.integers(20, 201, n_samples)):
        lives = rng.weibull(shape if i < n_faulty else 1.0, n)
        limits = rng.uniform(0, 1.6, n) if is_censored else np.inf
        seen = np.minimum(lives, limits)
        times.append(seen if step is None else np.ceil(seen / step))
        events.append(lives <= limits)
    return times, events

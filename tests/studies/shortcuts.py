"""The power of each shortcut beside that of full refits, on the same samples.

python -m tests.studies.shortcuts [--scale 0.1]
"""

from unittest import mock

import numpy as np

import exptests as et
from exptests._messages import warnings_suppressed
from tests import model_designs as designs
from tests.helpers import quick
from tests.studies.tables import general_test, main, markdown, run

STEPS = {"resolution": 0.1, "rounding": "up"}


def _lives(truth, n, fraction):
    return lambda rng: designs.true_model(rng, n, truth, 3, fraction)


def _in_steps(draw):
    return lambda rng: designs.in_steps(draw(rng), STEPS["resolution"])


def _rare(rng):
    return designs.rare_failures(rng, 8500, 40, "square")


# name: (the data, the options of the check, and the number of samples)
DESIGNS = {
    "log-logistic, n = 600, 65% censored": (_lives("loglogistic", 600, 0.65), {}, 1000),
    "log-logistic as log-normal, n = 600": (
        _lives("loglogistic", 600, 0.3),
        {"model": "lognormal"},
        1000,
    ),
    "the same, in steps": (
        _in_steps(_lives("loglogistic", 600, 0.3)),
        {"model": "lognormal"} | STEPS,
        500,
    ),
    "a square, 40 failures of 8,500": (_rare, {}, 200),
    "the same, Cox": (_rare, {"model": "cox"}, 200),
}


def _rejects(data, options, rng, method):
    check = et.ModelCheck(**quick(99, rng), **options)
    if options.get("model") != "cox":
        check.set_params(test=general_test(method=method))
    return check.fit(**data).result_.reject()


def _cell(rng, name, scale):
    draw, options, count = DESIGNS[name]
    found = []
    for _ in range(int(count * scale)):
        data = draw(rng)
        with warnings_suppressed():
            short = _rejects(data, options, rng, "auto")
            with mock.patch("exptests._resampling.policy.MIN_GAIN_FROM_WEIGHTED_ROWS", np.inf):
                found.append((short, _rejects(data, options, rng, "bootstrap")))
    short, full = np.transpose(found) * 1.0
    error = np.std(short - full) / np.sqrt(len(found))
    return {
        "Shortcut": f"{short.mean():.3f}",
        "Full": f"{full.mean():.3f}",
        "Error": f"{error:.3f}",
    }


def power(scale):
    cells = run(_cell, [(name, scale) for name in DESIGNS])
    title = "Power, and the standard error of the difference"
    markdown(title, [{"Data": name} | own for (name, _), own in cells.items()])


if __name__ == "__main__":
    main(__doc__, power)

"""What the studies share: running cells in parallel, and printing Markdown."""

import argparse
import math
import os
import zlib

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import exptests as et
from exptests._statistics.procedure import describe

MISSES = []
# An environment variable, since the worker processes must see it too.
_GENERAL_TEST = "EXPTESTS_STUDY_TEST"


def general_test(**options):
    """The test that a study of one test measures: the one that `--test` names."""
    return getattr(et, os.environ.get(_GENERAL_TEST, "OmnibusTest"))(**options)


def judge(name, size, replications, low=0.04, high=0.06):
    """Three standard errors, since thousands of cells are judged."""
    error = 3 * math.sqrt(0.05 * 0.95 / replications)
    if size < low - error or size > high + error:
        MISSES.append(f"{name}: {size:.1%}")


def run(cell, keys):
    """Each cell is seeded by its own name."""
    jobs = (delayed(cell)(np.random.default_rng(zlib.crc32(repr(k).encode())), *k) for k in keys)
    return dict(zip(keys, Parallel(-1, batch_size=1)(jobs), strict=True))


def markdown(title, rows):
    table = pd.DataFrame(rows).fillna("")
    lines = [list(table.columns), ["---"] * table.shape[1], *table.astype(str).to_numpy()]
    print(f"\n### {title}\n\n" + "\n".join("| " + " | ".join(x) + " |" for x in lines), flush=True)


def percent(size):
    return f"{100 * size:.1f}"


def short(test):
    return describe(test)[0].label.replace("Test", "")


def main(description, *parts):
    parts = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the replications")
    parser.add_argument("--test", default="OmnibusTest", help="for the sizes of one general test")
    arguments = parser.parse_args()
    os.environ[_GENERAL_TEST] = arguments.test
    for name in arguments.parts or parts:
        parts[name](arguments.scale)

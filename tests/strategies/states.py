"""Search states that are written down, without a campaign."""

from fractions import Fraction

import numpy as np

from mfbo._strategies import STRATEGIES
from mfbo._strategies.state import Entry, SearchState, exact_cost
from mfbo.designs._box import Box


def run(x, level, *values, status=None, origin="chosen", **fields):
    """A run that is done if it has values, which are maximised, and otherwise pending."""
    fields = {"errors": [0.0] * len(values), "curves": [[]] * len(values)} | fields
    u = np.atleast_1d(x).astype(float)
    return Entry(u, level, status or ("done" if values else "pending"), origin, list(values), **fields)


def failed(x, level):
    return run(x, level, status="failed")


def runs(designs, level, function, **fields):
    return [run(x, level, *np.atleast_1d(function(x)).tolist(), **fields) for x in designs]


def state_of(entries=(), strategy="auto", costs=(0.1, 1), budget=100, dim=1, **fields):
    defaults = {
        "space": Box([(0, 1)] * dim),
        "model": "auto",
        "remaining": Fraction(str(budget)),
        "worst": [None],
        "limits": [],
        "chained": False,
        "checkpoints": None,
        "distances": None,
        "noisy": False,
        "initial": None,
        "seed": 0,
    }
    given = {"prices": list(map(exact_cost, costs)), "costs": list(costs), "budget": budget, "entries": list(entries)}
    return SearchState(strategy=STRATEGIES[strategy], **given, **defaults | fields)


def pairs(entries):
    """The first feature and the level of each run."""
    return [(round(float(each.u[0]), 9), each.level) for each in entries]

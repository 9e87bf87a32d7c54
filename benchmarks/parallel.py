"""What batches save in rounds, and how busy asynchronous workers are kept."""

import time
from functools import partial

import numpy as np

import mfbo
from benchmarks.common import parser, table
from benchmarks.optimisers import CASES
from mfbo.problems import Mesh


def rounds(seed, strategy, batch):
    """The rounds and the cost to reach mesh's optimum. The last round is paid in full."""
    case, count = CASES["mesh"](seed, None), 0
    campaign = mfbo.Campaign(case.bounds, case.costs, case.budget, seed=seed, strategy=strategy)
    while trials := campaign.ask(batch):
        count += 1
        for trial in trials:
            campaign.tell(trial, case.functions[trial.level](trial.x))
        result = campaign.result()
        if result.fun is not None and result.fun - case.optimum <= case.tolerance:
            return count, result.cost
    return np.inf, np.inf


def sleeper(level, x):
    """A run of 2 or 4 seconds, which reports that as its cost."""
    time.sleep(2 + 2 * level)
    return {"y": float(np.sin(7 * x[0]) + (x[1] - 0.3) ** 2 + 0.3 * (1 - level) * x[0]), "cost": 2 + 2 * level}


def busy_share(budget, workers=4):
    """The time that workers spend in runs, as a share of the whole call's, start-up and wind-down included."""
    functions, start = [partial(sleeper, level) for level in (0, 1)], time.perf_counter()
    result = mfbo.minimize(functions, Mesh.design_bounds, [2, 4], budget, workers=workers, seed=0, progress=False)
    return result.cost / workers / (time.perf_counter() - start)


if __name__ == "__main__":
    quick, rows = parser(__doc__).parse_args().quick, []
    for strategy in ("auto", "step-or-stop"):
        seeds = range(100, 102 if quick else 110)
        single, four = (np.median([rounds(seed, strategy, batch) for seed in seeds], axis=0) for batch in (1, 4))
        rows.append([strategy, single[0], four[0], four[0] / single[0], single[1], four[1], four[1] / single[1]])
    table(["mesh", "rounds singly", "in fours", "ratio", "cost singly", "in fours", "ratio"], rows)
    print(f"Four workers were busy {busy_share(60 if quick else 300):.0%} of the time.")

"""Time and peak memory at large sizes. Each case runs in a process of its own, whose imports count towards memory."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

import mfbo
from benchmarks.common import dataset, parser, seconds, table
from mfbo.designs import nested_design
from mfbo.models import RecursiveAR1GP
from mfbo.problems import Borehole, Hartmann6


def fit(*sizes):
    return seconds(RecursiveAR1GP(*dataset("borehole", 0, sizes=sizes)[:2]).fit)


def condensed():
    """Prints the errors too, of which the second is that of the exact fit to 2,000 of the cheap runs."""
    problem, rng = Borehole(), np.random.default_rng(100)
    low, high = np.array(problem.design_bounds).T
    x, fresh = (rng.uniform(low, high, (count, len(low))) for count in (50_000, 1000))
    cheap, top, truth = (
        problem(torch.tensor(np.c_[rows, np.full(len(rows), level)])).numpy()
        for rows, level in ((x, 0), (x[:200], 1), (fresh, 1))
    )
    large, exact = mfbo.Surrogate(), mfbo.Surrogate()
    spent = seconds(partial(large.fit, [x, x[:200]], [cheap, top]))
    exact.fit([x[:2000], x[:200]], [cheap[:2000], top])
    errors = [float(np.sqrt(np.mean((each.predict(fresh) - truth) ** 2))) for each in (large, exact)]
    unit = seconds(partial(np.linalg.cholesky, np.eye(1000) + 0.5), 15)
    table(["RMSE from 50,000 + 200", "from 2,000 + 200", "factorisations"], [[*errors, spent / unit]])
    return spent


def predict(count):
    X, Y, x, _ = dataset("borehole", 0, sizes=(400, 80))
    model, x = RecursiveAR1GP(X, Y).fit().target(), x[torch.randint(len(x), (count,))]
    return seconds(lambda: model.posterior(x).variance)


def campaign(step):
    """A stored campaign of 900 cheap and 100 expensive runs on Hartmann-6."""
    problem = Hartmann6()
    with TemporaryDirectory() as folder:
        stored = mfbo.Campaign(problem.design_bounds, problem.costs, 50, seed=0, path=Path(folder) / "study.db")
        for level, designs in enumerate(nested_design(problem.design_bounds, (900, 100), seed=0)):
            for x in designs:
                stored.add(x, level, problem.functions[level](x))
        times = {"first ask": seconds(stored.ask)}
        (trial,) = stored.pending()
        times["tell"] = seconds(partial(stored.tell, trial, problem.functions[trial.level](trial.x)))
        stored.add([0.5] * 6, 0, problem.functions[0]([0.5] * 6))
        times["next ask, after a cheap run"] = seconds(stored.ask)
        return times[step]


def measured(case):
    return case(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


CASES = {
    "fit, 1,000 + 200": partial(fit, 1000, 200),
    "fit, 2,000 + 400": partial(fit, 2000, 400),
    "Surrogate, 50,000 + 200": condensed,
    "means and variances at 10,000 points": partial(predict, 10_000),
    "means and variances at 100,000 points": partial(predict, 100_000),
    **{f"1,000 runs: {step}": partial(campaign, step) for step in ("first ask", "next ask, after a cheap run", "tell")},
}


if __name__ == "__main__":
    cases = list(CASES.items())[3:5] if parser(__doc__).parse_args().quick else CASES.items()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        table(["case", "seconds", "peak GB"], [[name, *pool.submit(measured, case).result()] for name, case in cases])

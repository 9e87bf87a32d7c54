"""One of each kind of object that users may have pickled, and the numbers that it must give again.

With a release on the path, `python tests/pickled.py FILE [NAME ...]` writes that release's fixture.
"""

import gzip
import pickle
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
import torch
from gpytorch.kernels import RBFKernel
from scipy.optimize import LinearConstraint

import mfbo
from mfbo import acquisition, kernels, models, problems

DESIGNS = np.array([[0.1, 0.9], [0.45, 0.3], [0.8, 0.6]])


def at(x, fidelity):
    return torch.tensor(np.c_[x, np.full(len(x), fidelity)])


def simulator(x, level):
    return np.sin(5 * x[..., 0]) + np.cos(4 * x[..., 1]) + (1 - level) * 0.3 * np.sin(3 * x[..., 0] * x[..., 1])


def two_levels(fidelities=(0.0, 1.0)):
    x = np.random.default_rng(0).random((12, 2))
    X = torch.cat([at(x, fidelities[0]), at(x[:6], fidelities[1])])
    return X, torch.tensor(np.r_[simulator(x, 0), simulator(x[:6], 1)]).unsqueeze(-1)


def ar1(**options):
    return models.RecursiveAR1GP(*two_levels(), **options).fit()


def space_time(length):
    x, times = np.random.default_rng(0).random((8, 2)), np.arange(1.0, length + 1)
    table = simulator(x, 1)[:, None] + np.exp(-times / 3) * np.cos(times / 3 + 4 * x[:, :1])
    return models.SpaceTimeGP.from_histories(x, [*table[:4], *table[4:, : length // 2]]).fit()


def surrogate():
    x = np.random.default_rng(0).random((12, 2))
    return mfbo.Surrogate().fit([x, x[:6]], [np.exp(2 * simulator(x, 0)), np.exp(2 * simulator(x[:6], 1))])


def campaign(bounds=((0, 1), (0, 1)), **options):
    found = mfbo.Campaign(bounds and list(bounds), [0.2, 1], 6, seed=0, **options)
    while trials := found.ask():
        found.tell(trials[0], float(simulator(trials[0].x, trials[0].level)))
    return found


def used(result):
    """With all that it computes on first use."""
    result.summary()
    assert result.model is not None
    assert getattr(result, "surrogate", True)
    return result


def variables():
    ordered = [mfbo.Ordered([1, 2, 4])] if hasattr(mfbo, "Ordered") else []
    return [mfbo.Real(1, 2), mfbo.Integer(1, 5), mfbo.Categorical(["a", "b"]), *ordered]


def failure():
    try:
        mfbo.minimize([lambda x: float("nan")], [(0, 1)], [1], 20, seed=0)
    except mfbo.RunsFailedError as error:
        return error
    raise AssertionError("The search did not fail.")


def labelled_pool():
    x = np.random.default_rng(0).random((20, 2))
    return campaign(None, candidates={"id": [f"m{k}" for k in range(20)], "a": x[:, 0], "b": x[:, 1]}).result()


def told_twice():
    try:
        campaign().tell(0, 1.0)
    except ValueError as error:
        return error
    raise AssertionError("A second result was accepted.")


def amendments():
    found = campaign()
    found.correct(0, 1.0)
    return found.amendments()


BUILDERS = {
    "ar1": ar1,
    "ar1 with a prior": lambda: ar1(
        prior=["weak", models.ConjugatePrior(mean=[1, 0], covariance=[1, 1], shape=2, scale=0.1)]
    ),
    "lmc": lambda: models.LMCGP(*two_levels(), structure="symmetric").fit(),
    "short histories": lambda: space_time(6),
    "long histories": lambda: space_time(20),
    "continuous": lambda: models.ContinuousFidelityGP(*two_levels((0.5, 1.0))).fit(),
    "predictive": lambda: ar1().predictive(at(DESIGNS, 1), draws=8),
    "ar1 estimates": lambda: ar1().estimates(),
    "lmc estimates": lambda: models.LMCGP(*two_levels()).fit().estimates(),
    "space-time estimates": lambda: space_time(20).estimates(),
    "continuous estimates": lambda: models.ContinuousFidelityGP(*two_levels((0.5, 1.0))).fit().estimates(),
    "plan": lambda: space_time(6).plan(24),
    "validation": lambda: ar1().cross_validate(),
    "surrogate": surrogate,
    "surrogate's validation": lambda: surrogate().cross_validate(2),
    "ar1 kernel": lambda: kernels.AR1Kernel([RBFKernel(), RBFKernel()]).double(),
    "lmc kernel": lambda: kernels.LMCKernel([RBFKernel(), RBFKernel()]).double(),
    "space-time kernel": lambda: kernels.SpaceTimeKernel(RBFKernel(), RBFKernel()).double(),
    "monte carlo kernel": lambda: kernels.MonteCarloKernel(RBFKernel()).double(),
    "top-level ei": lambda: acquisition.LogTopLevelEI(ar1()),
    "cost-weighted ei": lambda: acquisition.LogCostWeightedEI(ar1(), [0.2, 1]),
    "step-or-stop": lambda: acquisition.LogStepOrStop(ar1(), [0.2, 1]),
    "screening": lambda: acquisition.LogScreeningIndex(ar1(), [0.2, 1]),
    "hypervolume": lambda: acquisition.LogHypervolumeIndex([ar1(), ar1(kernel="matern52")], [0.2, 1]),
    "problem": problems.Currin,
    "variables": variables,
    "trial": lambda: mfbo.Campaign([(0, 1)], [0.2, 1], 6, seed=0).ask()[0],
    "error": failure,
    "file error": lambda: mfbo.CampaignFileError("locked"),
    "error of a second tell": told_twice,
    "amendments": amendments,
    "result on a pool with labels": labelled_pool,
    "fresh result": lambda: campaign().result(),
    "used result": lambda: used(campaign().result()),
    "result on a pool": lambda: used(campaign(None, candidates=np.random.default_rng(0).random((20, 2))).result()),
    "result under a constraint": lambda: campaign(input_constraints=LinearConstraint([[1, 1]], ub=1.5)).result(),
    "result of numbered levels": lambda: used(campaign(levels=[0.4, 0.2], model="continuous").result()),
    "result of ego": lambda: used(campaign(strategy="ego").result()),
    "result of ego-cokriging": lambda: used(campaign(strategy="ego-cokriging").result()),
    "result of step-or-stop": lambda: used(campaign(strategy="step-or-stop").result()),
    "result of cost-weighted-ei": lambda: used(campaign(strategy="cost-weighted-ei").result()),
}


def numbers_of(thing):
    """What a user would read from it, as a flat array."""
    if isinstance(thing, list | tuple):
        return np.concatenate([np.zeros(0), *map(numbers_of, thing)])
    if isinstance(thing, torch.Tensor):
        return thing.detach().double().numpy().ravel()
    if isinstance(thing, np.ndarray | float | int):
        return np.ravel(thing).astype(float)
    if thing is None or isinstance(thing, str | dict | Exception | datetime):
        return np.zeros(0)
    return numbers_of(_parts_of(thing))


def _parts_of(thing):
    top = at(DESIGNS, 1.0)
    if isinstance(thing, mfbo.Result):
        assert "level" in thing.summary()
        return [thing.fun, thing.x, thing.cost, [run.x for run in thing.history], [each.runs for each in thing.levels]]
    if hasattr(thing, "_by_level"):
        return [thing(top.unsqueeze(1))]
    if hasattr(thing, "posterior"):
        posterior = thing.target().posterior(torch.tensor(DESIGNS))
        return [posterior.mean, posterior.variance]
    if hasattr(thing, "interval"):
        return [thing.predict(DESIGNS), *thing.interval(DESIGNS)]
    if hasattr(thing, "quantile"):
        return [thing.quantile([0.1, 0.5]), thing.sample(400, seed=0).mean(0)]
    if hasattr(thing, "evaluate_true"):
        return [thing.evaluate_true(top)]
    if isinstance(thing, torch.nn.Module):
        return [thing(top).to_dense()]
    assert repr(thing)
    return list(vars(thing).values())


def write_fixture(path, names):
    stored = {}
    for name in names or BUILDERS:
        try:
            thing = BUILDERS[name]()
            stored[name] = pickle.dumps(thing), numbers_of(thing).tolist()
        except (AttributeError, TypeError, ValueError, pickle.PicklingError) as error:
            print(f"mfbo {mfbo.__version__} cannot pickle this: {name} ({error})")
    path.write_bytes(gzip.compress(pickle.dumps(stored), mtime=0))


if __name__ == "__main__":
    write_fixture(Path(sys.argv[1]), sys.argv[2:])

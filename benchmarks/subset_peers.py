"""What a user might run on a pool in place of mfbo. Each takes a `Subset` and a seed, and yields `(row, level)`."""

import warnings
from functools import partial

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement, LogProbabilityOfFeasibility
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.max_value_entropy_search import qMultiFidelityLowerBoundMaxValueEntropy
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models import ModelListGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.cost import AffineFidelityCostModel

from benchmarks.optimisers import BUDGET
from benchmarks.regressors import fitted

CHEAP, TOP = 0, 1
FIRST_ROWS = 5
"""The random rows with which a single-fidelity search opens."""
FIRST_PAIRS = 2
"""The random rows that a multi-fidelity search first runs at both levels."""
MOST_CHEAP = 20
"""It makes at most so many more cheap runs in its opening, and so many in a row later, or it may never leave them."""
GROWTH = 1.25
"""Its model is fitted again when all runs, or those at the top, have grown by this factor."""


def screening(part, seed):
    """No model: a top-level run's worth of random cheap runs, then the best unverified row at the top, and again."""
    waiting, seen, spent = list(np.random.default_rng(seed).permutation(len(part.x))), [], 0.0
    cheap = part.costs[CHEAP]
    while spent + 1 <= BUDGET:
        for _ in range(min(int(1 / cheap), len(waiting))):
            if spent + cheap + 1 <= BUDGET:
                seen.append(waiting.pop())
                spent += cheap
                yield seen[-1], CHEAP
        if not seen:
            return
        best = min(seen, key=lambda row: part.y[row, CHEAP])
        seen.remove(best)
        spent += 1
        yield best, TOP


def seeded_fit(model):
    torch.manual_seed(0)  # BoTorch retries a failed fit from random values
    with warnings.catch_warnings(action="ignore"):
        return fitted(model)


def top_level_model(x, values, exact):
    Y = torch.tensor(values)[:, None]
    noise = torch.full_like(Y, 1e-6 * Y.var().item() or 1e-6) if exact else None
    with warnings.catch_warnings(action="ignore"):
        return seeded_fit(SingleTaskGP(torch.tensor(x), Y, noise))


def improvement(part, rows, exact):
    """Expected improvement. A limit multiplies it by the chance of meeting that, which is all until a run has."""
    gains, feasible = -part.y[rows, TOP], part.feasible[rows]
    model = top_level_model(part.x[rows], gains, exact)
    if part.limited is None:
        return LogExpectedImprovement(model, torch.tensor(gains.max()))
    models = ModelListGP(model, top_level_model(part.x[rows], part.limited[rows, TOP], exact))
    limits = {1: (None, part.limit)}
    if not feasible.any():
        return LogProbabilityOfFeasibility(models, limits)
    return LogConstrainedExpectedImprovement(models, torch.tensor(gains[feasible].max()), 0, limits)


def single_fidelity(part, seed, exact=False):
    """A `SingleTaskGP` of each output on the top level. `exact` fixes the noise at a tiny value."""
    rows = list(np.random.default_rng(seed).permutation(len(part.x))[:FIRST_ROWS])
    yield from [(row, TOP) for row in rows]
    while len(rows) < BUDGET:
        criterion, left = improvement(part, rows, exact), np.setdiff1d(range(len(part.x)), rows)
        with torch.no_grad():
            rows.append(left[criterion(torch.tensor(part.x[left])[:, None]).argmax()])
        yield rows[-1], TOP


def multi_fidelity(criterion, part, seed):
    """`SingleTaskMultiFidelityGP`, and the run that `criterion` scores highest.

    `criterion(model, X, cheap, best)` gets the `n x 2 x (d + 1)` runs, a cheap run's cost and the best top-level value,
    to maximise. It returns `n x 2` scores.
    """
    (count, inputs), cheap = part.x.shape, part.costs[CHEAP]
    order = np.random.default_rng(seed).permutation(count)
    runs = [(row, CHEAP) for row in order[: int(min(1 / cheap, MOST_CHEAP)) + FIRST_PAIRS]]
    runs += [(row, TOP) for row in order[:FIRST_PAIRS]]
    yield from runs
    X = torch.tensor(np.stack([np.c_[part.x, np.full(count, level)] for level in (CHEAP, TOP)], axis=1))
    spent, streak, fitted_sizes, state = sum(part.costs[level] for _, level in runs), 0, np.zeros(2), None
    while spent + 1 <= BUDGET:
        rows, levels = np.array(runs).T
        Y, at_top = -torch.tensor(part.y[rows, levels])[:, None], levels == TOP
        model = SingleTaskMultiFidelityGP(X[rows, levels], Y, data_fidelities=[inputs], linear_truncated=False)
        sizes = np.array([len(runs), at_top.sum()])
        if (sizes >= GROWTH * fitted_sizes).any():
            fitted_sizes = sizes
            state = {key: value for key, value in seeded_fit(model).state_dict().items() if "outcome" not in key}
        else:
            model.load_state_dict(state, strict=False)
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            scores = np.nan_to_num(criterion(model.eval(), X, cheap, Y[at_top].max()).numpy(), nan=-np.inf)
        scores[rows, levels] = scores[rows[at_top], CHEAP] = -np.inf
        if streak >= MOST_CHEAP or spent + cheap + 1 > BUDGET:
            scores[:, CHEAP] = -np.inf
        row, level = np.unravel_index(scores.argmax(), scores.shape)
        runs.append((row, level))
        spent += part.costs[level]
        streak = 0 if level == TOP else streak + 1
        yield row, level


def weighted_ei(model, X, cheap, best):
    """Top-level EI, times the level's correlation with the top, over its cost (Huang et al., 2006), as logarithms."""
    log_gain = LogExpectedImprovement(model, best)(X[:, [TOP]])
    covariance = model.posterior(X).covariance_matrix
    deviations = covariance.diagonal(dim1=1, dim2=2).clamp_min(1e-30).sqrt()
    correlation = covariance[:, CHEAP, TOP] / deviations.prod(1)
    return torch.stack([log_gain + correlation.clamp_min(1e-12).log() - np.log(cheap), log_gain], dim=1)


def gibbon(model, X, cheap, best):
    """What a run tells of the top level's best value, over its cost."""
    width = X.shape[-1]
    utility = InverseCostWeightedUtility(AffineFidelityCostModel({width - 1: 1 - cheap}, cheap))
    project = partial(project_to_target_fidelity, target_fidelities={width - 1: 1.0}, d=width)
    criterion = qMultiFidelityLowerBoundMaxValueEntropy(model, X[:, TOP], cost_aware_utility=utility, project=project)
    return criterion(X.reshape(-1, 1, width)).reshape(-1, 2)


SINGLE_FIDELITY = {"BoTorch": single_fidelity, "exact BoTorch": partial(single_fidelity, exact=True)}
MULTI_FIDELITY = {
    "GIBBON": partial(multi_fidelity, gibbon),
    "weighted EI": partial(multi_fidelity, weighted_ei),
    "screening": screening,
}

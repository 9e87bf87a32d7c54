# %% [markdown]
# # A hand-written BoTorch loop, with batches
#
# The models are BoTorch models, with the fidelity in the last column. BoTorch maximises, so the problem is negated.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import torch
from botorch.acquisition import qUpperConfidenceBound
from botorch.fit import fit_gpytorch_mll
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood

from mfbo import plots
from mfbo.acquisition import LogStepOrStop, propose
from mfbo.designs import nested_design
from mfbo.models import RecursiveAR1GP
from mfbo.problems import Mesh

torch.manual_seed(0)
problem = Mesh(negate=True)
bounds = problem.bounds[:, :-1]
designs = nested_design(problem.design_bounds, [30, 4], seed=0)
train_X = torch.tensor(np.vstack([np.c_[x, [level] * len(x)] for level, x in enumerate(designs)]))
train_Y = problem(train_X)[:, None]

# %% [markdown]
# `propose` returns designs with their levels. Unlike a continuous optimiser, it also considers taking a design that has
# a cheap run to the next level.

# %%
for step in range(2 if os.environ.get("MFBO_QUICK") else 7):
    model = RecursiveAR1GP(train_X, train_Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    batch, _ = propose(LogStepOrStop(model, costs=problem.costs), q=4, bounds=bounds, seed=step)
    train_X, train_Y = torch.cat([train_X, batch]), torch.cat([train_Y, problem(batch)[:, None]])
    print(f"levels {batch[:, -1].int().tolist()}, best {train_Y[train_X[:, -1] == 1].max():.4f}")

# %% [markdown]
# Stock acquisition functions work on the model itself, or on `target()`: its top level over the design columns alone.

# %%
target = model.fit().target()
acquisition = qUpperConfidenceBound(target, beta=4.0)
candidates, _ = optimize_acqf(acquisition, bounds, q=2, num_restarts=4, raw_samples=128, options={"factr": 1e11})
print(candidates)
figure = plots.slices(model, x=problem.optimizers[0, :-1])
plt.show()

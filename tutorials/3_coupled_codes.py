# %% [markdown]
# # Coupled codes
#
# A load drives a flow code and a structure code, which feed each other. The outputs have different units and signs,
# and none is a rough version of another. Only eight runs of the structure code exist. A *linear model of
# coregionalisation* (LMC) takes each output for a weighted sum of hidden, or *latent*, functions.

# %%
import matplotlib.pyplot as plt
import numpy as np
import torch

from mfbo import plots
from mfbo.models import LMCGP, RecursiveAR1GP


def system(x):
    load = np.sin(14 * x)
    inputs = np.array([0.9 * load + 0.6 * np.cos(9 * x), -0.5 * load + 0.3 * x])
    flow, structure = np.linalg.solve([[1, 0.4], [0.4, 1]], inputs)
    return load, 300 + 40 * flow, 1e-3 * structure


designs = [np.linspace(0, 1, n) for n in (25, 16, 8)]
train_X = torch.tensor(np.vstack([np.c_[x, [i] * len(x)] for i, x in enumerate(designs)]))
train_Y = torch.tensor(np.concatenate([system(x)[i] for i, x in enumerate(designs)]))[:, None]

# %% [markdown]
# Edges go from source to target. The two edges of the loop share a name, and so a coefficient.

# %%
graph = {(0, 1): "load to flow", (0, 2): "load to structure", (1, 2): "loop", (2, 1): "loop"}
model = LMCGP(train_X, train_Y, structure=graph).fit()
print(model.estimates().couplings)
print(model.estimates().correlation)

# %%
grid = torch.linspace(0, 1, 200, dtype=torch.float64)[:, None]
truth = torch.tensor(system(grid[:, 0].numpy())[2])
for name, each in {"coupled": model, "alone": RecursiveAR1GP(train_X[-8:], train_Y[-8:]).fit()}.items():
    errors = each.target().posterior(grid).mean[:, 0] - truth
    print(f"{name}: RMSE {errors.square().mean().sqrt():.2g}")
figure = plots.cross_validation(model)

# %% [markdown]
# Each latent process is what one code adds of its own. Within a loop, the data cannot tell which code adds which, so
# the last two may come out swapped, with other couplings and the same predictions.

# %%
figure, axes = plt.subplots()
for k, name in enumerate(["load", "flow", "structure"]):
    axes.plot(grid, model.latent_posterior(grid, k).mean, label=name)
axes.legend(title="latent process")
plt.show()

# %% [markdown]
# # Co-kriging and its validation
#
# Predict a duct's fine-mesh result from 80 coarse, 30 medium and 10 fine CFD runs. *Co-kriging* is the
# name for a Gaussian process model of several levels at once.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import torch

from mfbo import plots
from mfbo.models import RecursiveAR1GP
from mfbo.problems import Duct

duct, sizes = Duct(), (80, 30, 10)
train_X = torch.tensor(np.vstack([np.c_[duct.candidates[:n], [level] * n] for level, n in enumerate(sizes)]))
train_Y = torch.tensor(np.concatenate([duct.speed_std[:n, level] for level, n in enumerate(sizes)]))[:, None]
model = RecursiveAR1GP(train_X, train_Y).fit()
print(model.summary())

# %% [markdown]
# Each fine run is predicted from the others. With `depth=3` a design leaves all three levels, which is the fair
# test for designs that have not been run at all.

# %%
report = model.cross_validate(depth=3)
print(report)
figure = plots.cross_validation(report)

# %% [markdown]
# The other 220 designs show the true root mean squared error (RMSE),
# beside that of a model of the ten fine runs alone.

# %%
fresh, truth = torch.tensor(duct.candidates[80:]), torch.tensor(duct.speed_std[80:, 2])
for name, each in {"three levels": model, "fine only": RecursiveAR1GP(train_X[-10:], train_Y[-10:]).fit()}.items():
    errors = each.target().posterior(fresh).mean[:, 0] - truth
    print(f"{name}: RMSE {errors.square().mean().sqrt():.3f}")

# %% [markdown]
# Which level is the uncertainty from? And what is the 99% interval with the parameters integrated out?

# %%
shares = model.variance_shares(fresh).mean(0)
print("shares of the variance:", shares / shares.sum())
point = torch.cat([fresh[:1], torch.tensor([[2.0]])], dim=1)
print(model.predictive(point, draws=16 if os.environ.get("MFBO_QUICK") else 512).quantile([0.005, 0.995]))
figure = plots.slices(model)
plt.show()

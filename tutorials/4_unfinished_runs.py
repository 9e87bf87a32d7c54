# %% [markdown]
# # Unfinished CFD runs
#
# A duct takes 150 solver iterations. With 3,000 in all, is it better to finish 20 runs, or to stop more of them early?

# %%
import os

import matplotlib.pyplot as plt
import torch

import mfbo
from mfbo import plots
from mfbo.models import RecursiveAR1GP, SpaceTimeGP

duct = mfbo.problems.Duct()
X, histories = torch.tensor(duct.candidates), torch.tensor(duct.histories)

# %% [markdown]
# Four full runs show how the solver converges. The planner then chooses the length of the others.

# %%
pilot = SpaceTimeGP.from_histories(X[:4], histories[:4]).fit()
plan = pilot.plan(2400, bounds=torch.stack(X.aminmax(dim=0)))
print(f"{plan.runs} runs of {plan.length:g} iterations")

# %% [markdown]
# A live solver would run `plan.designs`. Here the table's next rows stand in.

# %%
count = 4 + plan.runs
model = SpaceTimeGP.from_histories(X[:count], [*histories[:4], *histories[4:count, : int(plan.length)]]).fit()
print(model.summary())
figure = plots.histories(model)

finished = RecursiveAR1GP(torch.column_stack([X[:20], torch.zeros(20)]), histories[:20, -1:]).fit()
for name, each in {"stopped early": model, "20 finished runs": finished}.items():
    errors = each.target().posterior(X[200:]).mean[:, 0] - histories[200:, -1]
    print(f"{name}: RMSE {errors.square().mean().sqrt():.3f}")

# %% [markdown]
# To optimise, give checkpoints. Each step continues a paused run or starts a design, and pays for its iterations.


# %%
def solver(x, start, stop):
    return duct.histories[(duct.candidates == x).all(1), start:stop]


options = {"checkpoints": [30, 60, 90, 150], "seed": 0}
budget = 400 if os.environ.get("MFBO_QUICK") else 1800
result = mfbo.minimize(solver, candidates=duct.candidates, budget=budget, **options)
print(result.summary())
figure = plots.progress(result)
plt.show()

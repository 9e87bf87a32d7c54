# %% [markdown]
# # A first optimisation
#
# A coarse mesh costs a hundredth of a fine one, but its optimum is in the wrong place. `minimize` uses both.

# %%
import os

import matplotlib.pyplot as plt

import mfbo
from mfbo import plots

budget = 4 if os.environ.get("MFBO_QUICK") else 14
problem = mfbo.problems.Mesh()
coarse, fine = problem.functions

result = mfbo.minimize([coarse, fine], bounds=[(0, 1), (0, 1)], costs=[0.01, 0.99], budget=budget, seed=0)
print(result.summary())

# %% [markdown]
# The same budget on the fine mesh alone, for comparison. The strip shows when each level was run.

# %%
ego = mfbo.minimize([coarse, fine], [(0, 1), (0, 1)], [0.01, 0.99], budget, seed=0, strategy="ego")
figure = plots.progress(result, {"fine mesh only": ego}, optimum=problem.optimal_value)

# %% [markdown]
# `result.surrogate` has learnt both levels. These slices pass through the best design.

# %%
figure = plots.slices(result)

# %% [markdown]
# If you run the solver yourself, ask and tell. This campaign starts from the runs above, at no charge.

# %%
campaign = mfbo.Campaign([(0, 1), (0, 1)], costs=[0.01, 0.99], budget=1, seed=0)
for run in result.history:
    campaign.add(run.x, run.level, run.y)
while trials := campaign.ask(4):
    for trial in trials:
        campaign.tell(trial, problem.functions[trial.level](trial.x))
print(campaign.result())
plt.show()

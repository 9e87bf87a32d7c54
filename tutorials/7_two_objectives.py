# %% [markdown]
# # Two objectives
#
# A duct should give an even flow (a low `speed_std`) and a high `pressure_drop`, as behind a throttle.
# No design is best in both. The *Pareto front* is the set of designs that cannot gain in one without losing in
# the other. A table of CFD runs on three meshes stands in for the solver.

# %%
import os

import matplotlib.pyplot as plt

import mfbo
from mfbo import plots

duct = mfbo.problems.Duct()
campaign = mfbo.Campaign(
    candidates=dict(zip(duct.names, duct.candidates.T, strict=True)),
    levels=["coarse", "medium", "fine"],
    costs=duct.costs,
    budget=4 if os.environ.get("MFBO_QUICK") else 14,
    objectives={"speed_std": "min", "pressure_drop": "max"},
    seed=0,
)
while trials := campaign.ask():
    for trial in trials:
        run = trial.index, trial.level
        campaign.tell(trial, {"speed_std": duct.speed_std[run], "pressure_drop": duct.pressure_drop[run]})
result = campaign.result()
print(result.summary())

# %% [markdown]
# `result.pareto` lists the front. Only fine runs count for it; the plot shows the cheaper ones behind them.

# %%
figure = plots.front(result)

# %% [markdown]
# The *hypervolume* is the area of that plot which the front beats. Once it levels off, more runs add little.

# %%
figure = plots.progress(result)
plt.show()

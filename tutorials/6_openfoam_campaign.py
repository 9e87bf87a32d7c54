# %% [markdown]
# # A live OpenFOAM campaign on Dask
#
# Make the flow behind an S-shaped duct even, while keeping the pressure drop below -45, over three meshes. This needs
# Debian's `openfoam` package and the `dask` extra. Run it from this folder, which holds `duct_solver.py`.

# %%
import _thread
import os
import tempfile
import threading
from functools import partial
from pathlib import Path

import duct_solver
import matplotlib.pyplot as plt
from distributed import Client, LocalCluster

import mfbo
from mfbo import plots

quick = bool(os.environ.get("MFBO_QUICK"))


def solve(mesh, design):
    speed_std, pressure_drop = duct_solver.run(list(design.values()), mesh)[-1]
    return {"speed_std": speed_std, "pressure_drop": pressure_drop}


# Threads will do, as each run is a process of its own. On a cluster, connect the client to its scheduler.
cluster = LocalCluster(
    n_workers=2, threads_per_worker=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
)
client, folder = Client(cluster), tempfile.TemporaryDirectory()
search = partial(
    mfbo.minimize,
    [partial(solve, mesh) for mesh in duct_solver.MESHES],
    bounds=dict(zip(duct_solver.NAMES, duct_solver.BOUNDS.T, strict=True)),
    costs=[1 / 16, 1 / 4, 1],
    budget=3 if quick else 20,
    initial=[8, 0, 1] if quick else [24, 8, 1],
    levels=list(duct_solver.MESHES),
    objective="speed_std",
    constraints={"pressure_drop": (None, -45)},
    executor=client.get_executor(),
    path=Path(folder.name) / "duct.db",
    seed=0,
)

# %% [markdown]
# A timer presses Ctrl-C part of the way through. Every finished run is in the file.

# %%
timer = threading.Timer(2 if quick else 15, _thread.interrupt_main)
timer.start()
stopped = search()
timer.cancel()
print(f"interrupted: {stopped.interrupted}, after {len(stopped.history)} runs")

# %% [markdown]
# The same call carries on, starting with the runs that were under way.

# %%
result = search()
print(result.summary())
print(result.best and result.best.outputs)
figure = plots.progress(result)

# %%
client.close()
cluster.close()
folder.cleanup()
plt.show()

"""Convergence histories and their forecasts."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mfbo._campaign.results.figures.common import band, legend, model_curves, model_data, subject, text
from mfbo._campaign.results.findings import Findings, snapshot_of
from mfbo.kernels._space_time import CONVERGED
from mfbo.models import SpaceTimeGP


def histories(source: Any, runs: int = 10) -> Figure:
    """Convergence histories, with each run's forecast and its 95% interval from where it stopped.

    Args:
        source: A `SpaceTimeGP`, or the `Result` of a campaign with checkpoints.
        runs: The most runs to draw: a result's best, and others from the shortest to the longest.
    """
    model = subject(source, "model")
    if not isinstance(model, SpaceTimeGP):
        raise ValueError("Histories need a space-time model: a campaign with `checkpoints` that has finished a design.")
    designs, times, y = model_data(model)
    distinct, run_of_row = np.unique(designs, axis=0, return_inverse=True)
    stops = np.zeros(len(distinct))
    np.maximum.at(stops, run_of_row, np.where(times < CONVERGED, times, 0.0))
    end = model.target_fidelity if model.target_fidelity < CONVERGED else 1.2 * stops.max()
    x = source.pareto[0].x if isinstance(source, Findings) and source.pareto else None
    best = [run for run, design in enumerate(distinct) if x is not None and (design == x).all()]
    others = np.array([run for run in np.argsort(stops) if run not in best], dtype=int)
    places = np.linspace(0, len(others) - 1, min(runs - len(best), len(others))).round().astype(int)
    figure, axes = plt.subplots(figsize=(7, 4.6), layout="constrained")
    for k, run in enumerate([*others[places], *best]):
        rows = np.flatnonzero((run_of_row == run) & (times < CONVERGED))
        rows = rows[np.unique(times[rows], return_index=True)[1]]
        style: dict[str, Any] = (
            {"color": "k", "lw": 2.5, "label": "the best run"} if run in best else {"color": f"C{k % 10}"}
        )
        axes.plot(times[rows], y[rows], marker="o", markevery=[-1], ms=4, **style)
        if len(rows) and stops[run] < end:
            ahead = np.linspace(stops[run], end, 60)
            band(
                axes,
                ahead,
                model_curves(model, np.tile(distinct[run], (60, 1)), ahead),
                color=style["color"],
                ls="--",
                lw=1,
            )
    axes.set(
        xlabel="iteration", ylabel=text(snapshot_of(source).problem.objective) if isinstance(source, Findings) else "y"
    )
    keys = [
        Line2D([], [], color="0.4", marker="o", ms=4, label="a run, up to where it stopped"),
        Line2D([], [], color="0.4", ls="--", lw=1, label="its forecast"),
        Patch(color="0.4", alpha=0.2, lw=0, label="95% interval"),
    ]
    legend(figure, keys, columns=4)
    return figure

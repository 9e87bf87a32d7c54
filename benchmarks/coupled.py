"""Garland et al.'s experiment of section 3.3.2 on the mesh problem: 14 expensive runs, and 64 more cheap ones."""

import numpy as np
import torch

from benchmarks.common import parser, stacked, table
from mfbo.designs import nested_design
from mfbo.models import LMCGP, RecursiveAR1GP
from mfbo.problems import Mesh


@torch.no_grad()
def draw(seed):
    """For each model: the mean squared error, and the mean and deviation of 20 decorrelated standardised residuals."""
    problem, corners = Mesh(), [[0, 0], [0, 1], [1, 0], [1, 1]]
    (ten,), (more,) = (nested_design(problem.design_bounds, [size], seed=seed + size) for size in (10, 64))
    X = stacked([np.vstack([ten, corners, more]), np.vstack([ten, corners])])
    Y, fresh = problem(X)[:, None], stacked([np.zeros((0, 2)), np.random.default_rng(seed).random((1000, 2))])
    rows = []
    for model in (RecursiveAR1GP(X[78:], Y[78:]), LMCGP(X, Y, structure="symmetric"), LMCGP(X, Y)):
        errors = problem(fresh) - model.fit().posterior(fresh).mean[:, 0]
        covariance = model.posterior(fresh[:20], observation_noise=True).covariance_matrix
        residuals = torch.linalg.solve_triangular(torch.linalg.cholesky(covariance), errors[:20, None], upper=False)
        rows.append([errors.square().mean().item(), residuals.mean().item(), residuals.std().item()])
    return rows


if __name__ == "__main__":
    medians = np.median([draw(seed) for seed in range(1 if parser(__doc__).parse_args().quick else 5)], axis=0)
    rows = [[name, *row] for name, row in zip(("kriging", "symmetric", "Markovian"), medians, strict=True)]
    table(["model", "mean squared error", "residuals' mean", "their deviation"], rows)

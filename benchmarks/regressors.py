"""Our models and the peers' with their defaults. Each fits `(X, Y)`, and returns a top-level mean and variance."""

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import MultiTaskGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood

from mfbo import models


def fitted(model):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def predictor(model, fidelity=None):
    @torch.no_grad()
    def predict(x):
        x = x if fidelity is None else torch.cat([x, torch.full_like(x[:, :1], fidelity)], dim=1)
        posterior = model.posterior(x.unsqueeze(1))
        return posterior.mean.flatten().numpy(), posterior.covariance_matrix.flatten().numpy()

    return predict


def design_scaling(X):
    return Normalize(X.shape[1], indices=list(range(X.shape[1] - 1)))


def ar1(X, Y):
    return predictor(models.RecursiveAR1GP(X, Y).fit().target())


def markovian(X, Y):
    return predictor(models.LMCGP(X, Y, structure="markovian").fit().target())


def symmetric(X, Y):
    return predictor(models.LMCGP(X, Y, structure="symmetric").fit().target())


def smt_mfk(X, Y, **options):
    from smt.applications import MFK

    model, top = MFK(print_global=False, **options), int(X[:, -1].max())
    for level in range(top + 1):
        rows = X[:, -1] == level
        model.set_training_values(X[rows, :-1].numpy(), Y[rows].numpy(), name=None if level == top else level)
    model.train()
    return lambda x: (model.predict_values(x.numpy())[:, 0], model.predict_variances(x.numpy())[:, 0])


def botorch_multi_fidelity(X, Y):
    X = torch.cat([X[:, :-1], X[:, -1:] / X[:, -1].max()], dim=1)
    model = SingleTaskMultiFidelityGP(X, Y, data_fidelities=[X.shape[1] - 1], input_transform=design_scaling(X))
    return predictor(fitted(model), 1.0)


def botorch_multi_task(X, Y):
    top = int(X[:, -1].max())
    return predictor(fitted(MultiTaskGP(X, Y, -1, output_tasks=[top], input_transform=design_scaling(X))), top)


def botorch_top_only(X, Y):
    top = X[:, -1] == X[:, -1].max()
    return predictor(fitted(SingleTaskGP(X[top, :-1], Y[top], input_transform=Normalize(X.shape[1] - 1))))


OURS = {"AR1": ar1, "Markovian": markovian, "symmetric": symmetric}
PEERS = {
    "SMT MFK": smt_mfk,
    "SingleTaskMultiFidelityGP": botorch_multi_fidelity,
    "MultiTaskGP": botorch_multi_task,
    "SingleTaskGP": botorch_top_only,
}

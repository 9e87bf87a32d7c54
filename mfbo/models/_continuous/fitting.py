"""The hyperparameters that predict: the most likely ones, with a variance that allows for their uncertainty."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mfbo._hierarchy.priors import weak_shape, weak_squares
from mfbo._kriging.averaging import alike_in_noise, modes_of, variance_inflation
from mfbo._kriging.correlations import Array
from mfbo._kriging.likelihood import Hyperparameters, KrigingLoss, KrigingSystem
from mfbo._kriging.optimiser import natural_units
from mfbo._kriging.regression import Prior, expected_variance, training_nugget
from mfbo._kriging.selection import Noise, Selection
from mfbo.models._continuous.constants import (
    DRAWS,
    NUGGET_FACTOR,
    PROBE_WEIGHTS,
    PROBES,
    ROUNDING_FLOOR,
    STIFF_UNIT,
    TOLERANCE,
)
from mfbo.models._continuous.family import Vanishing


def kriging_system(u: Array, y: Array, known: Array) -> KrigingSystem:
    """Ordinary kriging of `n` standardised outputs with known noise variances, at `n x (d+k)` inputs."""
    rows = len(y)
    prior = replace(Prior.jeffreys(1), shape=weak_shape(rows), scale=weak_squares(rows) / 2)
    nugget = NUGGET_FACTOR * training_nugget(None, rows)
    return KrigingSystem(u, y, np.ones((rows, 1)), np.zeros((rows, 0)), None, known, prior, nugget)


def fit(system: KrigingSystem, families: Sequence[Vanishing], noise: Noise, dim: int, search: bool) -> Hyperparameters:
    """The best of `families` over `dim` design inputs; without `search`, starting values."""
    selection = Selection(families, noise, "restricted", TOLERANCE)
    hyper, fits = selection.fit(system) if search else (selection.guess(system), [])
    if fits and _is_stiff(system, hyper):
        # The nugget is a share of the variance, so rows that the others predict exactly would pull that towards zero.
        system = replace(system, known_noise=system.known_noise + ROUNDING_FLOOR)
        losses = [KrigingLoss(system, each, "restricted") for each in alike_in_noise(hyper, fits)]
        fits = [loss.minimum(TOLERANCE, stiff=True) for loss in losses]
        hyper = min(fits, key=lambda each: system.profile(each, "restricted", steps=0).loss)
    shape = system.variance_shape(hyper)
    variance = hyper.variance * float(expected_variance(shape, 2 * shape))
    if rivals := alike_in_noise(hyper, fits):
        probes = probes_at_target(system.u, dim)
        H = np.ones((len(probes), 1))
        variance *= variance_inflation(system, hyper, modes_of(system, rivals), probes, H, DRAWS)
    # The noise is a share of the variance, and must not grow with it.
    return replace(hyper, variance=variance, noise=hyper.noise * hyper.variance / variance)


def _is_stiff(system: KrigingSystem, hyper: Hyperparameters) -> bool:
    """Whether the data follow a power law so exactly that they fix some parameter to many digits."""
    loss = KrigingLoss(system, hyper, "restricted")
    return bool(natural_units(loss, loss.origin).min() < STIFF_UNIT)


def probes_at_target(u: Array, dim: int) -> Array:
    """Inputs between the designs and at the target fidelity, where the hyperparameters' uncertainty is judged."""
    rows = u[np.random.default_rng(0).permutation(len(u))[:PROBES]]
    near, far = PROBE_WEIGHTS
    probes = near * rows + far * np.roll(rows, 1, axis=0)
    probes[:, dim:] = 0
    return probes

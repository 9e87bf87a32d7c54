"""A race among starting points. The likelihood has a mode for each way of sharing out the latent processes."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from linear_operator.utils.errors import NotPSDError

from mfbo._hierarchy.level import Solved
from mfbo._kriging.correlations import Array
from mfbo._kriging.families import Family
from mfbo.kernels._coupling import Coupling
from mfbo.models._lmc.hierarchy import hierarchy_start
from mfbo.models._lmc.system import Hyper, Search, System

Fit = tuple[Hyper, float]
TOLERANCE = 5e-3


def scale_factors(chain: Sequence[Solved]) -> list[float]:
    """The `m - 1` values of rho in an AR1 fit, in standardised units."""
    return [float(solved.system.rho_of(solved.regression)[0]) for solved in chain[1:]]


def chain_start(
    coupling: Coupling, chain: Sequence[Solved], choices: Sequence[Sequence[Family]], width: Array
) -> Hyper:
    """The levels of an AR1 fit as latent processes. It is the Markovian model already, and a guide for the others."""
    families, thetas = [], []
    for solved, among in zip(chain, choices, strict=True):
        hyper = solved.fitted.hyper
        families.append(next(family for family in among if family.name == hyper.family.name))
        shifted = np.clip(hyper.theta + np.log(solved.level.frame.width / width), *families[-1].bounds.T)
        thetas.append(families[-1].start if families[-1].fixed else shifted)
    variances = np.array([solved.fitted.hyper.variance for solved in chain])
    rho = scale_factors(chain)
    links = np.zeros(len(coupling.names))
    if not coupling.symmetric:
        for slot, name in enumerate(coupling.names):
            if isinstance(name, tuple) and name[1] == name[0] + 1:
                links[slot] = rho[name[0]]
    noise = variances * [solved.fitted.hyper.noise for solved in chain]
    return Hyper(families, np.array(thetas), np.r_[np.log(variances) / 2, links], noise)


def _borrowed(family: Family, theta: Array) -> Array:
    """Another latent process's log ranges, for the inputs that both have and whose ranges are fitted."""
    return np.where(family.free & family.uses(theta, len(theta)), theta, family.start)


def _starts(system: System, chain: Hyper, choices: Sequence[Sequence[Family]], signs: Array) -> Iterator[Hyper]:
    coupling, count = system.coupling, system.coupling.count
    first = {name: edge for edge, name in reversed(coupling.labels.items())}
    pattern = np.array([signs[first[name]] for name in coupling.names])

    def borrowing(order: Sequence[int], strength: float) -> Hyper:
        """Latent process `k` takes the kernel of the chain's level `order[k]`, where the options allow."""
        names = [chain.families[k].name for k in order]
        families = [
            next((f for f in among if f.name == name), among[0]) for among, name in zip(choices, names, strict=True)
        ]
        thetas = np.array([_borrowed(f, chain.thetas[k]) for f, k in zip(families, order, strict=True)])
        return Hyper(families, thetas, np.r_[np.full(count, chain.mixing[0]), strength * pattern], chain.noise)

    if not coupling.symmetric or count == 1:
        yield chain
    if count == 1:
        return
    yield borrowing([0] * count, 0.5)
    if coupling.symmetric:
        yield from (borrowing(np.roll(range(count), k).tolist(), p) for k in range(min(count, 3)) for p in (0.3, 0.9))
    elif coupling.names != [(k, k + 1) for k in range(count - 1)]:
        yield from (borrowing(range(count), strength) for strength in (0.5, -0.5))


def _race(system: System, starts: Sequence[Hyper], evaluations: int, keep: int, ranges: bool = True) -> list[Fit]:
    fits = []
    for start in starts:
        with suppress(NotPSDError):  # this start is singular, and the others go on
            fits.append(Search(system, start, ranges).run(TOLERANCE, evaluations))
    return sorted(fits, key=lambda fit: fit[1])[:keep]


def _winner(system: System, starts: Sequence[Hyper]) -> list[Fit]:
    """The best fit after three rounds with ever fewer starts, or none if all are singular."""
    fits = _race(system, starts, 12, keep=4, ranges=False)
    for evaluations, keep in ((15, 2), (30, 1)):
        fits = _race(
            system, [hyper for hyper, loss in fits if loss < fits[0][1] + 10 + len(system.y) / 2], evaluations, keep
        )
    return fits


def fit(system: System, chain: Hyper, rho: Sequence[float], choices: Sequence[Sequence[Family]], signs: Array) -> Hyper:
    """The best hyperparameters found.

    Args:
        system: The data and the structure, over `m` outputs.
        chain: The AR1 fit, from `chain_start`.
        rho: Its `m - 1` scale factors.
        choices: The kernels that each latent process may have.
        signs: The `m x m` signs of the outputs' correlations.
    """
    fits = _winner(system, list(_starts(system, chain, choices, signs)))
    if system.coupling.feeds_back:
        # This start runs alone. Its ranges are fitted already, so it would put out rivals that overtake it later.
        fits += _winner(system, [hierarchy_start(system.coupling, chain, rho)])
    if not fits:
        raise NotPSDError("The covariance is singular at every starting value. Use noise='learn'.")
    best = min(fits, key=lambda fit: fit[1])
    for k, among in enumerate(choices):
        for family in (each for each in among if each.name != best[0].families[k].name):
            thetas = best[0].thetas.copy()
            thetas[k] += family.free * (-0.7 if family.name == "gaussian" else 0.7)
            rival = replace(
                best[0], families=[*best[0].families[:k], family, *best[0].families[k + 1 :]], thetas=thetas
            )
            best = min([best, *_race(system, [rival], 15, 1)], key=lambda fit: fit[1])
    for _ in range(4):  # each restart measures the couplings' standard errors anew
        before, best = best[1], Search(system, best[0]).run(TOLERANCE, 60)
        if before - best[1] < 10 * TOLERANCE:
            break
    return best[0]

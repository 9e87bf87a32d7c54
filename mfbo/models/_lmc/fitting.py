"""A race among starting points. The likelihood has a mode for each way of sharing out the latent processes.

`ar1` is the AR1 fit as LMC hyperparameters, and `choices` lists the kernels that each latent process may have.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from operator import attrgetter

import numpy as np
from linear_operator.utils.errors import NotPSDError

from mfbo._kriging.correlations import GAUSSIAN, Array
from mfbo._kriging.families import Family
from mfbo.kernels._coupling import Coupling
from mfbo.models._lmc.constants import (
    GAUSSIAN_SHIFT,
    HOPELESS_GAP,
    HOPELESS_GAP_PER_ROW,
    KERNEL_TRIAL,
    MAX_ROTATIONS,
    RACE,
    RESTART_EVALUATIONS,
    RESTART_GAIN,
    RESTARTS,
    START_COUPLING,
    SYMMETRIC_START_COUPLINGS,
    Round,
)
from mfbo.models._lmc.feedback_start import feedback_start
from mfbo.models._lmc.loss import LMCFit, LMCLoss
from mfbo.models._lmc.system import LMCHyperparameters, LMCSystem

KernelChoices = Sequence[Sequence[Family]]
_loss = attrgetter("loss")


def fit(
    system: LMCSystem, ar1: LMCHyperparameters, rho: Sequence[float], choices: KernelChoices, signs: Array
) -> LMCHyperparameters:
    """The best hyperparameters found, given the AR1 fit's `m - 1` values of rho and its `m x m` correlations' signs."""
    fits = race(system, list(starting_points(system.coupling, ar1, choices, signs)))
    if system.coupling.feeds_back:
        # This start runs alone. Its lengthscales are fitted already, so it would put out rivals that overtake it later.
        fits += race(system, [feedback_start(system.coupling, ar1, rho)])
    if not fits:
        raise NotPSDError("The covariance is singular at every starting value. Use noise='learn'.")
    best = min(fits, key=_loss)

    for k, among in enumerate(choices):
        for family in among:
            if family.name != best.hyper.families[k].name:
                rivals = _run_round(system, [with_kernel(best.hyper, k, family)], KERNEL_TRIAL)
                best = min([best, *rivals], key=_loss)

    for _ in range(RESTARTS):
        before = best.loss
        best = LMCLoss(system, best.hyper).run(RESTART_EVALUATIONS)
        if before - best.loss < RESTART_GAIN:
            break
    return best.hyper


def starting_points(
    coupling: Coupling, ar1: LMCHyperparameters, choices: KernelChoices, signs: Array
) -> Iterator[LMCHyperparameters]:
    """The AR1 fit itself, and starts from equal scales that deal out its kernels in other ways."""
    count = coupling.count
    first_edges = {name: edge for edge, name in reversed(coupling.labels.items())}
    coupling_signs = np.array([signs[first_edges[name]] for name in coupling.names])

    def borrowing(lenders: Sequence[int], strength: float) -> LMCHyperparameters:
        """Latent process `k` takes the kernel and lengthscales of level `lenders[k]`, where the options allow."""
        families, thetas = [], []
        for among, lender in zip(choices, lenders, strict=True):
            family = next((each for each in among if each.name == ar1.families[lender].name), among[0])
            lent = ar1.thetas[lender]
            families.append(family)
            thetas.append(np.where(family.free & family.uses(lent, len(lent)), lent, family.start))
        raw_loadings = np.r_[np.full(count, ar1.raw_loadings[0]), strength * coupling_signs]
        return LMCHyperparameters(families, np.array(thetas), raw_loadings, ar1.noise)

    if count == 1:
        yield ar1
        return
    if not coupling.symmetric:
        yield ar1
    yield borrowing([0] * count, START_COUPLING)
    if coupling.symmetric:
        for rotation, strength in product(range(min(count, MAX_ROTATIONS)), SYMMETRIC_START_COUPLINGS):
            yield borrowing(np.roll(range(count), rotation).tolist(), strength)
    elif coupling.names != [(k, k + 1) for k in range(count - 1)]:  # not Markovian
        yield borrowing(range(count), START_COUPLING)
        yield borrowing(range(count), -START_COUPLING)


def race(system: LMCSystem, starts: Sequence[LMCHyperparameters]) -> list[LMCFit]:
    """The best fit after rounds with ever fewer starts, or none if all are singular."""
    for rules in RACE:
        fits = _run_round(system, starts, rules)
        hopeless = HOPELESS_GAP + HOPELESS_GAP_PER_ROW * len(system.y)
        starts = [each.hyper for each in fits if each.loss < fits[0].loss + hopeless]
    return fits


def _run_round(system: LMCSystem, starts: Sequence[LMCHyperparameters], rules: Round) -> list[LMCFit]:
    fits = []
    for start in starts:
        with suppress(NotPSDError):  # this start is singular, and the others go on
            fits.append(LMCLoss(system, start, rules.fit_lengthscales).run(rules.evaluations))
    return sorted(fits, key=_loss)[: rules.survivors]


def with_kernel(hyper: LMCHyperparameters, k: int, family: Family) -> LMCHyperparameters:
    """Give latent process `k` another kernel, and move its fitted lengthscales to suit."""
    families = list(hyper.families)
    families[k] = family
    thetas = hyper.thetas.copy()
    thetas[k, family.free] += GAUSSIAN_SHIFT if family.name == GAUSSIAN.name else -GAUSSIAN_SHIFT
    return replace(hyper, families=families, thetas=thetas)

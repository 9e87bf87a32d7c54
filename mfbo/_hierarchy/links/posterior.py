"""The members, drawn level by level. A level's rows also reweigh the members below it, which its draws build on."""

import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mfbo._hierarchy.level_fit import LevelFit
from mfbo._hierarchy.links import constants
from mfbo._hierarchy.links.draws import LinkDraws
from mfbo._hierarchy.links.likelihood import LinkRows
from mfbo._hierarchy.links.prior import LinkPrior
from mfbo._hierarchy.links.tempering import posterior_particles, prior_particles
from mfbo._kriging.correlations import Array


@torch.no_grad()
def sample_links(
    fits: Sequence[LevelFit], plenty: int = 1, without_lowest: bool = False, trust: float = 1.0
) -> list[LinkDraws]:
    """The members' links, from the lowest up.

    Args:
        plenty: A power of two, by which to multiply the number of members.
        without_lowest: Whether to leave the lowest level's link out, so that its runs tell nothing.
        trust: The power of the likelihood.
    """
    count = plenty * _affordable(constants.MEMBER_ROWS, sum(len(fit.rows) for fit in fits[1:]), constants.MEMBERS)
    links: list[LinkDraws] = []
    for level in range(1, len(fits)):
        rows = LinkRows.of(fits[: level + 1], links)
        prior = LinkPrior(fits[: level + 1], rows, len(fits) - 1, absent=without_lowest and level == 1)
        particles = plenty * _affordable(constants.PARTICLE_ROWS, len(rows.y), constants.PARTICLES)
        draws, ancestors = _sample(rows, prior, particles, trust)
        # Evenly spaced in the correlation, which matters most.
        kept = draws.correlation.argsort(stable=True)[particles // count // 2 :: particles // count]
        links = [*(link[ancestors[kept]] for link in links), draws[kept]]
    # Criteria pair the members of different outputs by position, so each output needs an order of its own.
    order = np.random.default_rng(zlib.crc32(fits[0].rows.y.argsort(kind="stable").tobytes())).permutation(count)
    return [link[order] for link in links]


def _affordable(total: int, rows: int, limits: tuple[int, int]) -> int:
    """The power of two within these limits whose product with `rows` is nearest under `total`."""
    return int(np.clip(2 ** np.floor(np.log2(total / max(rows, 1))), *limits))


def _sample(rows: LinkRows, prior: LinkPrior, count: int, trust: float) -> tuple[LinkDraws, Tensor]:
    """Draws from one link's posterior, and their ancestors."""
    if len(rows.y) < 2:  # the intercept takes up the first row
        particles = prior_particles(count, prior.size)
        return prior.draws(particles), prior.ancestors(particles)

    def log_likelihood(particles: Array) -> Array:
        return trust * rows.judged(prior.draws(particles), prior.ancestors(particles)).logs.logsumexp(1).numpy()

    particles = posterior_particles(log_likelihood, count, prior.size)
    draws, ancestors = prior.draws(particles), prior.ancestors(particles)
    verdicts = rows.judged(draws, ancestors)
    reversals_so_far = verdicts.logs.softmax(1)[:, 1].cumsum(0).round()
    is_reversed = reversals_so_far.diff(prepend=torch.zeros(1)) > 0
    rho = torch.where(is_reversed, verdicts.rho_means[:, 1], verdicts.rho_means[:, 0])
    rho += verdicts.rho_stds * torch.from_numpy(np.random.default_rng(0).standard_normal(count))
    return replace(draws, rho=rho, correlation=torch.where(is_reversed, -1, 1) * draws.correlation), ancestors

"""The prior on one level's link, as a map from `K x size` standard normal numbers to `K` draws with positive `r`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from enum import IntEnum, auto

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from mfbo._hierarchy.level_fit import LevelFit
from mfbo._hierarchy.links import constants
from mfbo._hierarchy.links.draws import LinkDraws
from mfbo._hierarchy.links.likelihood import LinkRows
from mfbo._hierarchy.observations import noise_policy, std_of
from mfbo._kriging.constants import IGNORED
from mfbo._kriging.correlations import Array
from mfbo._kriging.lengthscale_prior import LengthscalePrior
from mfbo._kriging.roughness import unshared_length


class Column(IntEnum):
    """What each normal number decides. From `NOISE` on they are the kernel's, and one for each input follows."""

    ANCESTOR = 0
    CORRELATION = auto()
    SCALE = auto()
    SHARED = auto()
    NOISE = auto()
    QUADRATIC = auto()
    POLYNOMIAL = auto()
    INHERITED = auto()
    LENGTHSCALES = auto()


class LinkPrior:
    """For the last of some fitted levels, with these `rows`, in a hierarchy that has so many `links` in all.

    With `absent`, the level takes nothing from those below: `r` is zero, and no lengthscale is inherited.
    """

    def __init__(self, fits: Sequence[LevelFit], rows: LinkRows, links: int, absent: bool = False) -> None:
        lowest, own = fits[0].solved, fits[-1].solved
        data = own.level.data
        dim = data.x.shape[1]
        self._own, self._rows, self._links, self._absent = own, rows, links, absent
        self._is_top = len(fits) - 1 == links
        self._noisy = noise_policy(own.level.spec.noise, data) == "learn"

        self._fitted = len(data) > constants.MANY_ROWS
        self.size = int(Column.NOISE) if self._fitted else len(Column) + dim
        self._kernel = (own if self._fitted else lowest).hyper.family.name
        self._used = own.hyper.family.uses(own.hyper.theta, dim)
        self._rough_length = unshared_length(own.level.u[:, self._used])
        self._default = LengthscalePrior(int(self._used.sum())).centre
        inherited = lowest.hyper.theta[:dim] + np.log(lowest.frame.width / own.frame.width)
        self._inherited = np.minimum(inherited, self._default + constants.LONGEST_INHERITED)

        self._space_pairs = _pairs(torch.from_numpy(np.vstack([fit.rows.x for fit in fits])))
        self._row_pairs = _pairs(rows.x) if std_of(data.y) else None

    def ancestors(self, normals: Array) -> Tensor:
        """Which member of the levels below each draw builds on."""
        count = len(self._rows.lower_scales)
        return torch.from_numpy(count * ndtr(normals[:, Column.ANCESTOR])).long().clamp_max(count - 1)

    def draws(self, normals: Array) -> LinkDraws:
        ancestors = self.ancestors(normals)
        unit = self._unit_draws(normals, self._rows.lower_scales[ancestors])
        if self._row_pairs is None:  # nothing shows this level's units, so it has those of the level below
            scale = self._rows.lower_scales[ancestors] * self._own.level.below[-1].frame.scale / unit.frame.scale
        else:
            inherited = unit.rho.square() * self._rows.lower_variances()[ancestors]
            over_rows = inherited + unit.variance_over(self._row_pairs) + unit.noise_variance
            scale = torch.from_numpy(constants.SCALE_STD * normals[:, Column.SCALE]).exp() / over_rows.sqrt()
        return replace(unit, variance=scale.square() * unit.variance, rho=scale * unit.rho, scale=scale)

    def _unit_draws(self, normals: Array, lower_scales: Tensor) -> LinkDraws:
        """With a scale of one."""
        theta, noise = map(torch.from_numpy, self._kernels(normals))
        shared = (ndtr(normals[:, Column.SHARED]) < constants.SHARED) | self._is_top
        shared = torch.from_numpy(shared & (not self._noisy))
        unexplained = torch.from_numpy(self._unexplained(normals[:, Column.CORRELATION]))
        r = (1 - unexplained).sqrt()
        one = torch.ones_like(r)
        draws = LinkDraws(
            self._own.frame,
            self._kernel,
            self._used,
            self._rough_length,
            theta,
            noise,
            shared,
            one,
            r / lower_scales,
            one,
            r,
        )
        return replace(draws, variance=unexplained / draws.variance_over(self._space_pairs))

    def _unexplained(self, normals: Array) -> Array:
        """`1 - r^2`. Each link takes its share, so that more levels in between leave the lowest about as useful."""
        if self._absent:
            return np.ones(len(normals))
        *linked, none, last = constants.UNEXPLAINED.items()
        table = dict([*linked, (none[0] ** (1 / self._links), none[1]), last])
        return 1 - (1 - _look_up(table, normals)) ** (1 / self._links)

    def _kernels(self, normals: Array) -> tuple[Array, Array]:
        """`theta` and `noise`."""
        if self._fitted:
            hyper = self._own.hyper
            return np.tile(hyper.theta, (len(normals), 1)), np.full(len(normals), hyper.noise)
        inherits = ndtr(normals[:, [Column.INHERITED]]) < (0.0 if self._absent else constants.INHERITED)
        common = constants.COMMON_STD * normals[:, [Column.LENGTHSCALES]]
        separate = constants.SEPARATE_STD * normals[:, len(Column) :]
        lengthscales = np.where(inherits, self._inherited, self._default) + common + separate
        quadratic = _look_up(constants.QUADRATIC, normals[:, Column.QUADRATIC])
        polynomial = _look_up(constants.POLYNOMIAL, normals[:, Column.POLYNOMIAL])
        logits = np.log(np.column_stack([quadratic, polynomial]))
        noise = _look_up(constants.NOISE if self._noisy else constants.ROUGHNESS, normals[:, Column.NOISE])
        return np.hstack([np.where(self._used, lengthscales, IGNORED), logits]), noise


def _look_up(table: Mapping[float, float], normals: Array) -> Array:
    return np.exp(np.interp(ndtr(normals), list(table), np.log(list(table.values()))))


def _pairs(x: Tensor) -> Tensor:
    """`PAIRS x 2 x d`, each of two different rows if there are two."""
    rng = np.random.default_rng(0)
    first = np.resize(rng.permutation(len(x)), constants.PAIRS)
    second = (first + rng.integers(1, max(len(x), 2), constants.PAIRS)) % len(x)
    return x[np.column_stack([first, second])]

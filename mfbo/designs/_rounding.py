"""Proposed values as short decimals, so that a solver reads exactly the design that is stored."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mfbo.designs._box import Box
from mfbo.designs._pool import Pool
from mfbo.designs._variables import Array, Real

DIGITS = 12
"""With a sign and an exponent, this many fit a field of 20 characters, as Fortran programs often read."""
NARROW = 1e-7
"""A range that is narrower than this share of its values needs more than `DIGITS` digits, and keeps them all."""
TRIES = 32
"""How many mixtures of rounding up and down are tried for a design on the border of the input constraints."""


@dataclass(frozen=True)
class Precision:
    """How finely a value is written: to so many `decimals` or significant `digits`, whichever is finer."""

    decimals: int | None = None
    digits: int | None = None


def rounded_designs(space: Box | Pool, u: Array, precisions: Mapping[str, Precision]) -> Array:
    """The `n x d` designs of `n x width` features, with each continuous value rounded within its bounds.

    A design that no rounding keeps within the input constraints stays as it is.
    """
    exact = space.decode(u)
    if isinstance(space, Pool):
        return exact
    below, above = exact.copy(), exact.copy()
    for column, (name, variable) in enumerate(space.named.items()):
        if isinstance(variable, Real) and variable._continuous:
            below[:, column], above[:, column] = _neighbours(variable, exact[:, column], precisions.get(name))
    nearest = np.where(exact - below <= above - exact, below, above)
    if space.polytope is None and space.rules is None:
        return nearest
    for row in np.flatnonzero(~space._strictly_allows(space.encode(nearest))):
        upwards = np.random.default_rng(0).random((TRIES, exact.shape[1])) < 0.5
        tried = np.where(upwards, above[row], below[row])
        allowed = tried[space._strictly_allows(space.encode(tried))]
        nearest[row] = allowed[0] if len(allowed) else exact[row]
    return nearest


def _neighbours(variable: Real, values: Array, precision: Precision | None) -> tuple[Array, Array]:
    """The short decimals on either side of each value. One that is out of bounds gives way to the other."""
    span = variable.high - variable.low
    if span < NARROW * max(abs(variable.low), abs(variable.high)):
        return values, values
    # Close to zero, a feature cannot hold as many digits as the value could.
    sizes = np.abs(values) if variable.log else np.maximum(np.abs(values), span / 100)
    powers = _powers(sizes, DIGITS)
    if precision is not None:
        written = [] if precision.decimals is None else [np.full(len(values), -precision.decimals)]
        written += [] if precision.digits is None else [_powers(np.maximum(np.abs(values), 1e-300), precision.digits)]
        powers = np.maximum(powers, np.min(written, axis=0))
    counts = np.floor(values / 10.0**powers)
    below, above = _decimals(counts, powers), _decimals(counts + 1, powers)
    below_fits, above_fits = below >= variable.low, above <= variable.high
    return (
        np.select([below_fits, above_fits], [below, above], values),
        np.select([above_fits, below_fits], [above, below], values),
    )


def _powers(sizes: Array, digits: int) -> np.ndarray:
    """The power of ten of the last of so many significant digits."""
    return np.floor(np.log10(sizes)).astype(int) - digits + 1


def _decimals(counts: Array, powers: np.ndarray) -> Array:
    """Through text, since a product such as 3 * 0.1 is not the number that 0.3 is."""
    return np.array([float(f"{int(count)}e{power}") for count, power in zip(counts, powers, strict=True)])

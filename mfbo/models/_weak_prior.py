"""How strong the default prior on a variance is, in every model."""

DISCOUNT = 1 / 3
"""The share of its rows that a level does not count if the Gaussian kernel was chosen for it. Hardly any function is
as smooth as that kernel says, and its intervals are too narrow away from the data."""


def weak_squares(rows: int) -> float:
    """What the default prior adds to a standardised level's sum of squares."""
    return 2 / (rows - 1) ** 3 if rows > 1 else 1.0


def least_shape(rows: int) -> float:
    """The floor on a fitted level's `a`. Two or three rows, which rho and the trend almost fit, get wide intervals."""
    return 1.1 if rows in (2, 3) else 1.5


def rows_paid(rows: int, ranges: int, chose_gaussian: bool) -> float:
    """The rows that do not count towards a variance. A fitted kernel makes them look more predictable than new ones."""
    return ranges + chose_gaussian * max(0, rows - ranges) * DISCOUNT

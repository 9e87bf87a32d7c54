"""How strong the default prior on a variance is, in every model."""


def weak_squares(rows: int) -> float:
    """What the default prior adds to a standardised level's sum of squares."""
    return 2 / (rows - 1) ** 3 if rows > 1 else 1.0


def least_shape(rows: int) -> float:
    """The floor on a fitted level's `a`. Two or three rows, which rho and the trend almost fit, get wide intervals."""
    return 1.1 if rows in (2, 3) else 1.5

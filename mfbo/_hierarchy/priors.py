"""How strong the default prior on a variance is, in every model."""


def weak_squares(rows: int) -> float:
    """What the default prior adds to a standardised level's sum of squares."""
    return 0.5 / (rows - 1) ** 3 if rows > 1 else 1.0


def weak_shape(rows: int) -> float:
    """The default prior's shape. It is zero unless the rows are too few to say anything about a variance."""
    return 0.0 if rows > 1 else 1.5

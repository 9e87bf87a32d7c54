"""The limits and tuning values that the models share."""

MAX_ROWS = 10_000
"""An exact fit takes cubic time, and each of its matrices is 800 MB at this size."""
MAX_JOINT_ROWS = 5_000
"""The same for a model that holds several matrices over all its rows at once."""
PLAUSIBLE_LEVELS = 8
"""A column with more distinct values than this, and under two rows for each, is more likely a design input."""

EAGER_POINTS = 256
"""Up to this many points get their joint covariance at once. More wait for its use, as variances often suffice."""
CHUNK_POINTS = 1024
"""Marginals are computed this many at a time. More are a little quicker, and take more memory."""
JOINT_NUGGET_SHARE = 0.02
"""The share of the nugget that keeps a joint covariance positive definite. BoTorch's jitter ignores units."""
FLOOR_NUGGET_SHARE = 1e-6
"""The least variance, as a share of the nugget: positive, and far below any that is not rounding."""

BISECTIONS = 60
"""For a quantile of a mixture. They narrow any bracket to rounding."""
LEAST_UNIFORM = 1e-10
"""A uniform number of exactly 0 or 1 has no finite quantile."""

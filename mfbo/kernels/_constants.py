"""The tuning values of the kernels over discrete levels."""

LEVEL_TOLERANCE = 1e-4
"""How far from a level a fidelity may be, in the least gap between levels. It forgives a transform's round trip."""
FLOAT32_ROUNDING = 2e-7
"""What is forgiven on top of that, relative to the level itself."""
CYCLE_MARGIN = 1e-6
"""Keeps `I - B` invertible where the tanh of a coefficient on a cycle rounds to one."""
START_COUPLING = 0.1
"""The default coefficient. It is weak, but not zero, where the gradient of a product of couplings would vanish."""

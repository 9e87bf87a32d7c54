"""Private numerics shared by all models.

Fitting runs on NumPy arrays and LAPACK, where a likelihood evaluation has the least overhead. Prediction runs on
float64 tensors, so that it is differentiable.
"""

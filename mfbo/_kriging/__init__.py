"""One Gaussian process: its kernels, its likelihood and its posterior. All models are built from these parts.

Fitting runs on NumPy arrays and LAPACK, where a likelihood evaluation has the least overhead. Prediction runs on
float64 tensors, so that it is differentiable.

| to fit                                         | to predict                                |
|------------------------------------------------|-------------------------------------------|
| `correlations`, `families`, `sums`: kernels    | `process`: a posterior, and conditioning  |
| `regression`: the coefficients and variance    | `dense`: one covariance for all the data  |
| `likelihood`: the loss in the hyperparameters  | `recursion`: a sweep over levels          |
| `selection`, `optimiser`: its minimum          | `paths`: random functions                 |
| `averaging`: the posterior around that minimum | `classifier`: the chance that a run works |
"""

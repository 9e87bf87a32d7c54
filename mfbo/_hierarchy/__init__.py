"""Recursive co-kriging on arrays: the one model behind `RecursiveAR1GP`, `Surrogate` and a search.

Level `t` has outputs `y_t`, an increasing warp `w_t`, and a Gaussian process `delta_t` of its own:

    w_t(y_t(x)) = Z_t(x) + noise,    Z_t(x) = rho_t(x) Z_{t-1}(x) + trend_t(x) + delta_t(x)

Under a non-linear link, `Z_{t-1}(x)` is also an input of `delta_t`'s kernel. Read in this order:

| module                 | holds                                                                    |
|------------------------|--------------------------------------------------------------------------|
| `spec`                 | what is fixed about each level, and what is left to choose               |
| `fit`                  | the fit, from the lowest level up                                        |
| `choice`, `evidence`   | how one level's warp and link are chosen                                 |
| `level_fit`            | the fit of one level under a given warp and link                         |
| `level`                | a level as a kriging system, and that system solved                      |
| `ensemble`, `mixture`  | predictions averaged over the hyperparameters                            |
| `sparse`               | a lowest level of very many rows                                         |
| `search_cache`         | when a search fits a level again                                         |
"""

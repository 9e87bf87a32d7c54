"""The linear model of coregionalisation (LMC).

Each of `m` outputs is a trend plus a mix of `m` independent latent processes `U_k` of unit variance:

    Y_i(x) = trend_i(x) + sum_k Q[i, k] U_k(x)

A `Coupling` makes the `m x m` loadings `Q` from `r` raw loadings: `m` log scales, and then the raw couplings. There
are `n` rows and `d` inputs. Only `model` and `estimates` see the user's units: elsewhere each output is standardised.
"""

"""The model of a fidelity that can take any value.

There are `d` design inputs and `k` fidelity columns. With `h_j` the distance of column `j` from its target, scaled to
be one at the furthest row, a value is

    F(x) + sum_j h_j^p_j (gamma_j F(x) + D_j(x, h_j))

`F` is the target response, `p_j` a power and `gamma_j` a share. Each error `D_j` is a constant plus a process of the
same variance, and both change slowly with `h_j`.
"""

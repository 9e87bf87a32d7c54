"""The posterior of the links between levels, which a search averages over.

A search has few runs above its lowest level, and all at good designs. They cannot show a link, so the most likely one
can be far from the truth. Each level above the lowest is therefore

    Z_t = intercept + scale * (r * Z_{t-1} / scale_below + sqrt(1 - r^2) * d_t)

under a prior on the correlation `r`, the `scale`, and the kernel of the difference `d_t`, whose variance over the space
is one. A *member* is one draw of all these, for every level. The lowest level and the warps keep their fitted values.

| module       | holds                                                          |
|--------------|----------------------------------------------------------------|
| `draws`      | `K` draws of one level's link, and their kernels               |
| `prior`      | the prior, as a map from standard normal numbers to such draws |
| `likelihood` | a level's rows, and their likelihood under such draws          |
| `tempering`  | a sampler for any likelihood under a standard normal prior     |
| `posterior`  | the members, drawn level by level                              |
| `process`    | each member's posterior process, and their average             |
"""

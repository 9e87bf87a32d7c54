"""`SpaceTimeGP`, which is one of two models of unfinished runs: `picheny` or `forecasting`. `choice` says which."""

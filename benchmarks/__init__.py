"""Benchmarks against the peers. Each runs on one thread, so that ratios compare like with like."""

import os

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"

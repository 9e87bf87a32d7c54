PYTHON ?= python3
PROBLEM ?= duct
SEED ?= 0
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
RECENT := import sys; sys.version_info >= (3, 11) or sys.exit("mfbo needs Python 3.11 or newer, and this is " + sys.version.split()[0] + ". Name another: make PYTHON=python3.12 demo")

.PHONY: demo test lint docs mutate bench-setup

demo: .venv/plot.stamp
	$(BIN)/mfbo demo $(PROBLEM)

# Three processes keep two cores busy, since many tests wait for a solver, Dask or Slurm.
test: .venv/dev.stamp
	$(BIN)/pytest --numprocesses 3 --dist worksteal --quiet

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/dev.stamp
	$(BIN)/python tools/stage_docs.py
	$(BIN)/mkdocs build --strict

mutate: .venv/dev.stamp .venv/mutate.stamp
	$(BIN)/python tools/mutate.py --seed $(SEED)

bench-setup: .venv/bench.stamp

# One stamp per extra. The pinned torch goes in first, so that no dependency picks another build.
.venv/%.stamp: pyproject.toml constraints.txt
	@$(BIN)/python -c '$(RECENT); import pip' 2>/dev/null || { $(PYTHON) -c '$(RECENT)' && $(PYTHON) -m venv --clear .venv; }
	$(INSTALL) --requirement constraints.txt
	$(INSTALL) --editable ".[$*]"
	touch $@

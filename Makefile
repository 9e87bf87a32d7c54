PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint bench-setup

demo: .venv/plot.stamp
	$(BIN)/mfbo demo $(PROBLEM)

test: .venv/dev.stamp
	$(BIN)/pytest --numprocesses 2 --quiet

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench-setup: .venv/bench.stamp

# One stamp per extra. The pinned torch goes in first, so that no dependency picks another build.
.venv/%.stamp: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) --requirement constraints.txt
	$(INSTALL) --editable ".[$*]"
	touch $@

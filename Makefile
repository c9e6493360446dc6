PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint types bench floors

run: .venv/with-plot
	$(BIN)/gamec solve examples/market.game

test: .venv/with-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

lint: .venv/with-dev
	$(BIN)/ruff check .

types: .venv/with-dev
	$(BIN)/mypy

bench: .venv/with-peers
	$(BIN)/python benchmarks/run.py

# The tests with every dependency at the oldest version that pyproject.toml allows.
FLOORS ?= .venv-floors
floors:
	$(PYTHON) -m venv --clear $(FLOORS)
	sed -n '/^dependencies/,/^\[project.scripts/p' pyproject.toml | grep -oE '[A-Za-z0-9_-]+>=[0-9.]+' | sed 's/>=/==/' > $(FLOORS)/floors.txt
	$(FLOORS)/bin/python -m pip install --quiet --constraint $(FLOORS)/floors.txt --editable '.[dev]'
	OPENBLAS_NUM_THREADS=1 $(FLOORS)/bin/pytest -q -n 2 --dist worksteal

$(BIN)/python:
	$(PYTHON) -m venv .venv

# pip would compile on one core, and the libraries' own tests too.
.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	-$(BIN)/python -m compileall -qq -j 0 -x '/tests/' .venv/lib gamec grammar dsl compiler backends
	touch $@

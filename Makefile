PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint types bench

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

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	$(BIN)/python -m compileall -q gamec grammar dsl compiler backends
	touch $@

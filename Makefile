PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint notebooks benchmarks reference

demo: .venv/.core
	$(BIN)/fesjax sweep siso --out out/demo

test: .venv/.test
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: .venv/.test
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: .venv/.notebooks
	for notebook in notebooks/*.ipynb; do PATH="$(CURDIR)/$(BIN):$$PATH" jupyter-execute $$notebook || exit 1; done

reference: .venv/.core
	$(BIN)/python docs/reference.py

benchmarks: .venv/.benchmarks
	missed=0; for script in benchmarks/bench_*.py; do $(BIN)/python $$script || missed=1; done; exit $$missed

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@

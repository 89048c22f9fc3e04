PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint notebooks benchmarks docs figures test-lowest

demo: .venv/.core
	$(BIN)/fesjax sweep siso --metrics spectral_radius,certified,tracking_error,verdict --out out/demo

test: .venv/.test
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: .venv/.test
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

# The oldest version of each dependency that pyproject.toml allows.
test-lowest: .venv/.lowest
	$(BIN)/uv venv -q --clear --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip install -q --python .venv/lowest --resolution lowest-direct \
		-e ".[cluster,excel,grid,weather]" "pytest>=8" "pytest-timeout>=2.3" "hypothesis>=6.100"
	.venv/lowest/bin/python -m pytest -q tests/test_smoke.py

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: .venv/.notebooks
	for notebook in notebooks/*.ipynb; do PATH="$(CURDIR)/$(BIN):$$PATH" jupyter-execute $$notebook || exit 1; done

docs: .venv/.docs
	PATH="$(CURDIR)/$(BIN):$$PATH" zensical build --clean --strict

figures: .venv/.core
	$(BIN)/python docs/figures.py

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

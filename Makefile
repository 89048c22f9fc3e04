PYTHON ?= python3
BIN := .venv/bin
PYTEST := pytest -q -n 2 --dist loadfile
JAX_LINES := 0.11 0.12

.PHONY: demo test test-slow test-optimised test-lowest test-release test-gpu
.PHONY: lint notebooks benchmarks docs figures

demo: .venv/.core
	$(BIN)/fesjax sweep siso --metrics spectral_radius,certified,tracking_error,verdict --out out/demo

test: .venv/.test
	$(BIN)/$(PYTEST) -m "not slow"

test-slow: .venv/.test
	$(BIN)/$(PYTEST) -m "slow and not release"

# The other targets turn XLA's optimisation off. This one has the settings that users have.
test-optimised: .venv/.test
	FESJAX_TEST_OPTIMISED=1 $(BIN)/$(PYTEST) tests/test_project.py tests/sweeps/test_engines.py \
		-k "README or tutorial or scipy or nonlinear and model"

test-release: notebooks .venv/.test .venv/.lowest
	$(BIN)/$(PYTEST) -m release
	for line in $(JAX_LINES); do \
		$(BIN)/uv venv -q --clear --python ">=3.12" .venv/jax-$$line \
		&& $(BIN)/uv pip install -q --python .venv/jax-$$line -e ".[test]" "jax==$$line.*" \
		&& .venv/jax-$$line/bin/$(PYTEST) -m "not slow" || exit 1; done

test-gpu: .venv/.gpu-report
	$(BIN)/python benchmarks/gpu_report.py

# The oldest version of each dependency that pyproject.toml allows.
test-lowest: .venv/.lowest
	$(BIN)/uv venv -q --clear --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip install -q --python .venv/lowest --resolution lowest-direct \
		-e ".[cluster,excel,grid,weather]" "pytest>=8" "pytest-timeout>=2.3" "hypothesis>=6.135"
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
